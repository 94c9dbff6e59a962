#!/usr/bin/env bash
# Numbered lines go through the real logrotate to a collector, while both daemons are killed again
# and again. Needs logrotate. Usage: tests/logrotate.sh [BINARY]
set -euo pipefail
binary=$(realpath "${1:-target/release/feedmesh}")
rounds=${ROUNDS:-100}
per_round=10000
work=$(mktemp -d)
declare -A pid port

cleanup() {
    jobs -p | xargs -r kill -9
    wait 2>/dev/null
    rm -rf "$work"
}
trap cleanup EXIT

fail() { echo "FAILED: $*" && tail -n 20 ./*.log && exit 1; }
on() { "$binary" --home "$1" "${@:2}"; }

eventually() {
    for _ in $(seq 6000); do "$@" && return; sleep 0.01; done
    fail "$*"
}

starts() { grep -c listening "$1.log" || true; }
has_started() { (($(starts "$1") > $2)); }

start() {
    touch "$1.log"
    local before
    before=$(starts "$1")
    "$binary" --home "$1" daemon --listen "127.0.0.1:${port[$1]:-0}" 2>>"$1.log" &
    pid[$1]=$!
    eventually has_started "$1" "$before"
    port[$1]=$(grep -m 1 -o 'address="127.0.0.1:[0-9]*' "$1.log" | cut -d: -f2)
}

crash() {
    kill -9 "${pid[$1]}"
    wait "${pid[$1]}" 2>/dev/null || true
}

# Writes a round's lines in pieces that end in the middle of a line, as a buffered program does.
write_round() {
    local first=$(($1 * per_round + 1)) step
    exec 3>>logs/app.log
    for ((step = 0; step < per_round; step += 1000)); do
        seq -f 'line %.0f of the application, which has little else to say' \
            $((first + step)) $((first + step + 999)) >&3
        sleep 0.02
    done
    exec 3>&-
}

rotate() { logrotate --force --state state logrotate.conf; }
pause_a_little() { sleep "0.$((RANDOM % 2))$((RANDOM % 10))"; }
has_last_line() { [[ $(on collector cat app -n 1 2>/dev/null) == "line $((rounds * per_round)) "* ]]; }
has_shipped_after() { (($(on server cat app -n 1 | cut -d' ' -f2) > $1)); }

# run DIRECTIVE...: logrotate's directives. Leaves the numbers that the collector has in "numbers".
run() {
    cd "$(mktemp -d -p "$work")"
    port=()
    mkdir logs server
    printf '%s\n' "$PWD/logs/app.log {" "rotate 999" "$@" "}" >logrotate.conf
    printf '[[ship]]\nname = "app"\nfile = "%s"\n' "$PWD/logs/app.log" >server/feedmesh.toml
    touch logs/app.log
    start server
    start collector
    on collector subscribe "$(on server link app)" --name app

    local round writer rotations=0 rotations_while_down=0
    for ((round = 0; round < rounds; round++)); do
        write_round $round &
        writer=$!
        pause_a_little
        crash collector
        pause_a_little
        crash server
        if ((round % 6 == 0)); then
            rotate
            rotations_while_down=$((rotations_while_down + 1))
        fi
        start collector
        start server
        if ((round % 6 == 3)); then
            rotate
            rotations=$((rotations + 1))
        fi
        wait $writer
        # A file is compressed at the rotation after its own, and must have been read by then.
        ((round % 3 != 2)) || eventually has_shipped_after $(((round - 1) * per_round))
    done
    eventually has_last_line
    on collector cat app >lines
    cut -d' ' -f2 lines >numbers
    echo "$*: $(wc -l <lines) lines after $rounds kills of each daemon," \
        "$rotations rotations under the server and $rotations_while_down while it was down"
    crash server
    crash collector
}

run create compress delaycompress
seq $((rounds * per_round)) | cmp - numbers || fail "lines are missing, doubled or out of order"
! grep 'may be lost' server.log || fail "a loss was reported where there is none"

run copytruncate
# What is written between the copy and the truncation is in no file, and may cut a line in two.
grep -x 'line [0-9]* of the application, which has little else to say' lines | cut -d' ' -f2 |
    sort --check --numeric-sort --unique || fail "lines are doubled or out of order"
cat logs/* | grep -c '' | xargs echo "lines that logrotate has left in the files:"
echo ok
