"""What a `Program` adds to each run of its executable."""

import subprocess

import gas

RUNS = 100


def test_a_program_against_its_bare_command(paired, capsys, tmp_path):
    (deck := tmp_path / "deck.txt").write_text("y = {{a}}\n")
    program = gas.Program("cat deck.txt", templates=[deck], read={"y": r"y = (\S+)"})
    model = gas.Model(program, {"a": (0, 1)}, progress=False)
    x = model.sample(RUNS, rng=0)

    def bare():
        for _ in range(RUNS):
            subprocess.run(["cat", deck], capture_output=True, check=True)

    ours, theirs = paired(lambda: model(x), bare, 5)
    with capsys.disabled():
        print(f"\nratio {ours / theirs:.1f}: {1e3 * (ours - theirs) / RUNS:.1f} ms more for a run")
