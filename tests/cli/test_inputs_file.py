"""The inputs file gives each input the distribution that its author meant, or says why not."""

import math

import numpy as np
import pytest
from scipy import stats

from gas._cli.tables.inputs import read_inputs


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "inputs.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_inputs(path, **options)

    return read


def assert_same_distribution(got, want):
    probabilities = [0.1, 0.5, 0.9]
    np.testing.assert_allclose(got.ppf(probabilities), want.ppf(probabilities), rtol=1e-12)


ROWS = "k,uniform,0.1,0.4\nload,normal,5,2\n"
LAYOUTS = {
    "no header": ROWS,
    "p1": "name,distribution,p1,p2\n" + ROWS,
    "param 1": "Variable,Dist,Param 1,Param 2,Param 3\n" + ROWS,
    "a and b": "input,type,a,b\n" + ROWS,
    "either meaning": "name,distribution,min/mean,max/sd\n" + ROWS,
    "unknown headings": "Größe,Verteilung,Wert,Streuung\n" + ROWS,
    "title": "Inputs of run 3\n" + ROWS,
    "title and settings": "Wing,,,\nseed,42,,\n\nname,distribution,p1,p2\n,,-,-\n" + ROWS,
    "comments": "# name distribution parameters\nk,uniform,0.1,0.4 # m\nload,normal,5,2\n",
    "reordered": "P2,unit,DISTRIBUTION,p1,Name\n0.4,m,Uniform,0.1,k\n2,N,Gaussian,5,load\n",
    "named": "name,distribution,low,high,mean,sd\nk,uniform,0.1,0.4\nload,normal,NA,-,5,2\n",
    "implied": "name,Std. dev.,Mean,Upper bound,Lower bound\nk,,,0.4,0.1\nload,2,5,,\n",
    "header in a comment": "# name,min,max,mean,sd\nk,0.1,0.4,,\nload,,,5,2\n",
    "pandas index": ",name,distribution,p1,p2\n0,k,uniform,0.1,0.4\n1,load,normal,5,2\n",
    "one column": 'name,parameters,distribution\nk,"[0.1, 0.4]",uniform\nload,5 2,normal\n',
    "one column unquoted": "name,distribution,parameters\n" + ROWS,
    "one column with commas": "name;dist;parameters\nk;uniform;0,1 0,4\nload;normal;sd=2,0 mean=5",
    "keys": "k,uniform,high=0.4,low=0.1\nload,norm,loc=5 scale=2\n",
    "calls": "k,U(0.1, 0.4)\nload,Normal(mu=5, sigma=2)\n",
    "calls after semicolons": "k;uniform(0.1, 0.4)\nload;normal(5, 2)\n",
    "aligned": "k     uniform  0.1  0.4  metres\nload  normal   mean = 5  sd = 2\n",
    "decimal commas": "k;uniform;0,1;0,4;;\nload;normal;5;2,000;;\n",
    "utf-16": ROWS.replace(",", "\t").encode("utf-16"),
    "salib": "# a comment\nk,0.1,0.4\nload,5,2,Group 1, norm \n",
    "salib with spaces": "k 0.1 0.4 NA unif\nload 5 2 2 norm\n",
    "salib with a header": "#name,lower_bound,upper_bound,group,dist\nk,.1,.4,g\nload,5,2,g,norm",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_inputs(read, layout):
    inputs = read(LAYOUTS[layout])
    assert list(inputs) == ["k", "load"]
    assert inputs["k"] == (0.1, 0.4)
    assert_same_distribution(inputs["load"], stats.norm(5, 2))


@pytest.mark.parametrize(
    ("row", "dist"),
    [
        ("lognormal,1,0.5", stats.lognorm(0.5, scale=math.e)),
        ("log-normal,mu=1,sigma=0.5", stats.lognorm(0.5, scale=math.e)),
        ("lognormal,mean=0,sd=0.5", stats.lognorm(0.5)),
        ("lognorm,s=0.5,scale=3", stats.lognorm(0.5, scale=3)),
        ("truncnorm,1,9,5,2", stats.truncnorm(-2, 2, 5, 2)),
        ("truncnorm,1,inf,5,2", stats.truncnorm(-2, np.inf, 5, 2)),
        ("truncated normal,mean=5 sd=2 low=1", stats.truncnorm(-2, np.inf, 5, 2)),
        ("truncnorm,a=-1,b=2,loc=5,scale=2", stats.truncnorm(-1, 2, 5, 2)),
        ("triangular,1,2,5", stats.triang(0.25, 1, 4)),
        ("triangular,min=1,max=5,peak=2", stats.triang(0.25, 1, 4)),
        ("triang,1,5,0.25", stats.triang(0.25, 1, 4)),
        ("loguniform,1e-3,1D3", stats.loguniform(1e-3, 1e3)),
        ("weibull,2,3", stats.weibull_min(2, scale=3)),
        ("weibull,scale=3,shape=2,location=1", stats.weibull_min(2, 1, 3)),
        ("gamma,2,1,3", stats.gamma(2, 1, 3)),
        ("gamma,2,scale=3", stats.gamma(2, scale=3)),
        ("gamma,shape=2,rate=4", stats.gamma(2, scale=0.25)),
        ("exponential,mean=4", stats.expon(scale=4)),
        ("beta,2,5", stats.beta(2, 5)),
        ("beta,2,5,low=1,high=4", stats.beta(2, 5, 1, 3)),
        ("Gumbel_R,3,2", stats.gumbel_r(3, 2)),
        ("t,df=4", stats.t(4)),
    ],
)
def test_each_family_has_its_documented_parameters(read, row, dist):
    assert_same_distribution(read(f"x,{row}\n")["x"], dist)


def test_a_lognormal_can_be_given_by_the_moments_of_x(read):
    dist = read("x,lognormal,mean_x=210,sd_x=30")["x"]
    assert (dist.mean(), dist.std()) == pytest.approx((210, 30))


def test_names_are_kept_whatever_they_resemble(read):
    names = ["name", "mean", "normal", "wing area", "t", "T", "=A1", "1", "a,b"]
    assert list(read("".join(f'"{name}",uniform,0,1\n' for name in names))) == names


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("unifrom,0,1", "use 'uniform' if you meant that"),
        ("unifrom(0,1)", "use 'uniform' if you meant that"),
        ("poison,3", "use 'poisson' if"),
        ("uniform", r"takes the numbers \(low, high\)"),
        ("uniform,1,0", "low must be below high"),
        ("uniform,0,5,1,5", "takes the numbers"),
        ("uniform,,1", "a parameter is empty"),
        ("uniform,0,1O", "'1O' is not a number"),
        ('uniform,0,"1,234"', "could be 1.234 or 1234"),
        ("normal,0,-1", "sd must be above 0"),
        ("normal,0,sd=1", "name all of them or none"),
        ("normal,mean=0,var=4", "takes mean, sd, but the row gives mean, var"),
        ("normal,mean=0,sd=1,low=0", "write truncnorm"),
        ("normal,mean=0,mu=1,sd=1", "one parameter twice"),
        ("normal,mean=0,sd=1,std=2", "sd is given twice"),
        ("lognormal,mean=210,sd=30", "of X or of ln X"),
        ("truncated normal,0,1,2,3", "name them"),
        ("triangular,1,5,2", "increasing order"),
        ("triangular,low=1,high=2,mode=3", "the mode must lie between"),
        ("triang,0,0.5,1", "write triangular"),
        ("gamma,2,3", "loc or as scale"),
        ("exponential,2", "loc or as scale"),
        ("gamma,-2", "outside the range of gamma"),
        ("gamma,scale=2", "gamma takes a, loc, scale"),
        ("gamma,1,2,3,4", "gamma takes a, loc, scale"),
        ("beta,2,5,1,4", "loc and scale or low and high"),
        ("0,1,norm", "the fourth cell is a group"),
        ("0,1,0.5", "a SALib group or a third parameter"),
        ("NaN,1", "a parameter is 'NaN'"),
        ("1,2,3,4,5", "the row has 6 cells"),
    ],
)
def test_a_bad_row_is_refused_with_its_line_and_name(read, row, message):
    with pytest.raises(ValueError, match=rf"inputs\.csv, line 2: input 'x': .*{message}"):
        read(f"# inputs\nx,{row}\nk,uniform,0,1\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "lists no inputs"),
        ("name,low,high\n", "lists no inputs"),
        ("x,0,1\nx,2,3\n", "line 2: input 'x': line 1 has the same name"),
        ("x,0,1\n,2,3\n", "line 2: the input has no name"),
        ("x;0;1\ny,0,1\nz,0,1\n", "line 1: .*only one cell"),
        ("low,high\n0,1\n", "line 1: no column holds the names"),
        ("name,low,min,high\nx,0,0,1\n", "line 1: the columns 'low' and 'min' mean the same"),
        ("Größe,Mittel,Streuung\nx,0,1\n", "line 1: these headings are not known"),
        ("name,p1,p2\nx,0,1\n", "line 2: input 'x': no distribution is given"),
        ("name,dist,low,high\nx,normal,0,1\n", "line 2: input 'x': normal takes mean, sd"),
        ("name,dist,mean,sd\nx,uniform,0,1\n", "line 2: input 'x': uniform takes low, high"),
        ("name,low,high\nx,0,5,1,5\n", "line 2: input 'x': the row has 5 cells"),
        ("name,dist,parameters,unit\nx,gamma,2,3\n", "line 2: input 'x': .*run on"),
        ("k,0,1\nx" + ",1" * 300, "line 2: .*not a table of runs"),
    ],
)
def test_a_file_that_could_be_misread_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_numbers_under_an_unknown_heading_are_not_dropped_silently(read):
    with pytest.warns(UserWarning, match="'cutoff' are ignored"):
        read("name,mean,sd,cutoff\nx,0,1,3\n")


def test_the_caller_can_state_the_code_page_and_the_decimal_mark(read):
    content = "сила;0;1,234\n".encode("cp1251")
    assert read(content, encoding="cp1251", decimal=",") == {"сила": (0, 1.234)}
    with pytest.warns(UserWarning, match="Windows-1252"):
        read(content, decimal=",")


def test_too_many_inputs_are_refused_before_any_is_built(tmp_path):
    (tmp_path / "many.csv").write_text("".join(f"x{i},normal,0,-1\n" for i in range(10_001)))
    with pytest.raises(ValueError, match="10,001 inputs, and the limit is 10,000"):
        read_inputs(tmp_path / "many.csv")


@pytest.mark.parametrize(
    "text",
    [
        "alloy,choice,steel,cast iron,none\n",
        'alloy,"choice(steel, cast iron, none)"\n',
        "name,distribution,p1,p2,p3\nalloy,choice,steel,cast iron,none\n",
        'name,distribution,parameters,unit\nalloy,categorical,"steel, cast iron, none",-\n',
        "name;type;values\nalloy;choice;steel;cast iron;none\n",
    ],
)
def test_choices_may_be_words(read, text):
    assert read(text) == {"alloy": ["steel", "cast iron", "none"]}


def test_numbers_are_words_beside_a_grade(read):
    assert read("a,choice,304,316,316L\n") == {"a": ["304", "316", "316L"]}


def test_words_may_have_chances_or_be_fixed(read):
    found = read("a,weighted,steel,0.7,alu,0.3\nb,choice,M8,8.8 zinc\nc,fixed,steel\n")
    assert found == {"a": {"steel": 0.7, "alu": 0.3}, "b": ["M8", "8.8 zinc"], "c": ["steel"]}


@pytest.mark.parametrize("family", ["gumbel", "gumbel_r", "gumbel_l", "Weibull", "gamma"])
@pytest.mark.parametrize(
    "layout", ["name,distribution,mean,sd\nw,{},50,10\n", "w,{},sd=10,mean=50\n"]
)
def test_a_family_may_be_given_by_its_mean_and_sd(read, family, layout):
    found = read(layout.format(family))["w"]
    assert (found.mean(), found.std()) == pytest.approx((50, 10), rel=1e-9)
    assert (found.stats("s") < 0) == (family in ("gumbel_l", "Weibull"))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("w,lognormal,300,30", "mean_x=300 sd_x=30"),
        ("w,lognormal,30,3", "mean_x=30 sd_x=3"),
        ("w,choice,8,l2,16", "only numbers or only words"),
        ("w,fixed,1.5mm", "only numbers or only words"),
        ("w,gumbel,50,10", "mean=50 sd=10"),
        ("w,gamma,mean=-1,sd=1", "mean must be above 0"),
    ],
)
def test_numbers_that_were_probably_meant_otherwise_are_refused(read, row, message):
    with pytest.raises(ValueError, match=message):
        read(row + "\n")
