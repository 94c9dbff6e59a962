#!/usr/bin/env bash
# Replication between two network namespaces, through a partition, packet loss and a change of
# address. Needs root, iproute2 and nftables. Usage: tests/netns.sh [BINARY]
set -euo pipefail
binary=$(realpath "${1:-target/release/feedmesh}")
work=$(mktemp -d)
prefix=feedmesh-$$

cleanup() {
    jobs -p | xargs -r kill
    wait
    for host in a b; do ip netns del "$prefix-$host" || true; done
    rm -rf "$work"
}
trap cleanup EXIT

on() { ip netns exec "$prefix-$1" "${@:2}"; }
feedmesh() { on "$1" "$binary" --home "$work/$1" "${@:2}"; }

# Applies an nftables rule to what each host receives. Without one, all gets through.
drop() {
    for host in a b; do
        on $host nft flush ruleset
        [ $# -eq 0 ] || on $host nft "add table inet test;
            add chain inet test in { type filter hook input priority 0; };
            add rule inet test in $* counter drop"
    done
}

append() { head -c "$1" /dev/urandom | tee -a "$work/expected" | feedmesh a append feed; }

eventually() {
    for _ in $(seq 600); do "$@" && return; sleep 0.1; done
    echo "FAILED: $*" && cat "$work"/*.log && exit 1
}

converged() {
    feedmesh a wait feed --replicas 1 --timeout 60s
    feedmesh b cat feed | cmp - "$work/expected"
    echo "ok after ${SECONDS}s: $1"
}

for host in a b; do ip netns add "$prefix-$host"; done
# One packet at a time, so that loss is of single packets and not of whole batches.
ip link add eth0 netns "$prefix-a" gso_max_segs 1 type veth peer name eth0 netns "$prefix-b" gso_max_segs 1
on a ip address add 10.77.0.1/24 dev eth0
on b ip address add 10.77.0.2/24 dev eth0
for host in a b; do
    on $host ip link set eth0 up
    ip netns exec "$prefix-$host" "$binary" --home "$work/$host" daemon 2>"$work/$host.log" &
    eventually test -S "$work/$host/control.sock"
done

feedmesh a create feed >/dev/null
append 8M
feedmesh b subscribe "$(feedmesh a link feed)" --name feed
converged "a clean link"

drop meta l4proto udp
append 8M
eventually grep -q "peer left" "$work/b.log"
drop
converged "a partition that outlasts the connection, and its healing"

drop meta l4proto udp numgen random mod 100 '<' 2
append 64M
converged "2% packet loss"
on b nft list ruleset | grep -q 'packets [1-9]'
drop

on b ip address del 10.77.0.2/24 dev eth0
on b ip address add 10.77.0.3/24 dev eth0
append 8M
converged "a change of the subscriber's address"
feedmesh a peers | grep -q 10.77.0.3
