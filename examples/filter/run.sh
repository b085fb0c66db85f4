#!/bin/sh
# How often does a filter's resonance pass 4.2 dB, given the tolerances of its parts? Needs ngspice.
here=$(dirname "$0")
exec gas run --command "ngspice -b filter.cir" --template "$here/filter.cir" \
    --read 'peak=peak\s*=\s*(\S+)' --inputs "$here/inputs.csv" \
    --budget 120 --seed 0 --workers 2 --timeout 60 --aim --above 4.2 "$@"
