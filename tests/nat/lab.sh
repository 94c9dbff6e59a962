# shellcheck shell=bash
# A small internet of network namespaces, for the scenarios beside this file and for benchmarks.
#
# Sourcing this starts the script again in namespaces of its own, from which no packet can leave. The
# script's own namespace is the router in the middle. Each site has 198.18.N.0/24 on it, and its hosts
# are at 192.168.1.0/24 behind whatever its kind puts in between. Needs root, iproute2, nftables,
# conntrack and jq. FEEDMESH names the binary.

FEEDMESH=$(realpath -e "${FEEDMESH:-target/release/feedmesh}")
export FEEDMESH
[[ -n ${IN_LAB:-} ]] || IN_LAB=1 exec unshare --net --mount "$0" "$@"
# shellcheck source=tests/released/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/../released/common.sh"
cd "$scratch" || exit
mkdir -p /run/netns
mount -t tmpfs none /run/netns
ip link set lo up
sysctl -qw net.ipv4.ip_forward=1

# By the name of each site: its number. By the name of each host: the process of its daemon.
declare -A number pid
sites=0

# Shows the logs of a scenario that has failed.
fail() {
    echo "error: $*" >&2
    tail -n 12 "$scratch"/*.log >&2
    exit 1
}

inside() { ip netns exec "$@"; }

# on HOST ARGUMENTS...: runs feedmesh there, with that host's home.
on() { inside "$1" "$FEEDMESH" --home "$scratch/$1" "${@:2}"; }

new_namespace() {
    ip netns add "$1"
    ip -n "$1" link set lo up
}

# plug NAMESPACE DEVICE PREFIX [HOST]: gives the device PREFIX.HOST, and PREFIX.1 as its way out.
plug() {
    ip -n "$1" address add "$3.${4:-2}/24" dev "$2"
    ip -n "$1" link set "$2" up
    ip -n "$1" route add default via "$3.1"
}

# uplink NAMESPACE N: connects it to the middle. With DELAY, each direction takes that many ms.
uplink() {
    if [[ -n ${DELAY:-} ]]; then
        delayed_cable "site$2" "end$2"
    else
        ip link add "site$2" type veth peer name "end$2"
    fi
    ip link set "end$2" netns "$1" name wan
    ip address add "198.18.$2.1/24" dev "site$2"
    ip link set "site$2" up
    plug "$1" wan "198.18.$2"
}

# Needs Debian's vde-switch and vde-wirefilter, and works on a kernel without netem.
delayed_cable() {
    local end
    for end in "$1" "$2"; do
        ip tuntap add "$end" mode tap
        # With one hardware address at both ends, no round trip goes to ARP.
        ip link set "$end" address 02:00:00:00:00:01 arp off
    done
    # Both programs end with their input.
    mkfifo "$1.never"
    vde_switch --hub --tap "$2" --sock "$scratch/$1.hub" <>"$1.never" >/dev/null 2>&1 &
    eventually test -S "$1.hub/ctl"
    wirefilter -v "$scratch/$1.hub:tap://$1" -d "$DELAY" <>"$1.never" >/dev/null 2>&1 &
}

# router NAMESPACE PREFIX [FLAGS]: masquerades what comes from its bridge `lan`, which is PREFIX.1.
router() {
    ip -n "$1" link add lan type bridge
    ip -n "$1" address add "$2.1/24" dev lan
    ip -n "$1" link set lan up
    inside "$1" sysctl -qw net.ipv4.ip_forward=1
    inside "$1" nft "add table ip lab
        add chain ip lab outgoing { type nat hook postrouting priority 100; }
        add chain ip lab forwarding { type nat hook prerouting priority -100; }
        add chain ip lab passing { type filter hook forward priority 0; }
        add chain ip lab arriving { type filter hook input priority 0; }
        add rule ip lab outgoing oifname wan masquerade ${3:-}"
}

# behind ROUTER NAMESPACE PREFIX [HOST]: makes a namespace on that router's bridge.
behind() {
    new_namespace "$2"
    ip -n "$1" link add "port${4:-2}" type veth peer name wan netns "$2"
    ip -n "$1" link set "port${4:-2}" master lan up
    plug "$2" wan "$3" "${4:-2}"
}

# site NAME KIND: makes the host NAME. Its router, if it has one, is NAME-router.
#
# | public     | no router                                                              |
# | firewall   | masquerade, and what comes unasked is dropped                          |
# | masquerade | masquerade alone                                                       |
# | double     | masquerade alone, behind a provider's of the same kind on 100.64.0.0/24 |
# | symmetric  | masquerade with a random port for each destination                     |
# | no-udp     | a firewall that passes no UDP                                          |
site() {
    local name=$1 kind=$2 router=$1-router
    number[$name]=$((++sites))
    case $kind in
    public)
        new_namespace "$name"
        uplink "$name" "$sites"
        return
        ;;
    double)
        new_namespace "$name-provider"
        uplink "$name-provider" "$sites"
        router "$name-provider" 100.64.0
        behind "$name-provider" "$router" 100.64.0
        ;;
    firewall | masquerade | symmetric | no-udp)
        new_namespace "$router"
        uplink "$router" "$sites"
        ;;
    *) fail "there is no kind of site named $kind" ;;
    esac
    router "$router" 192.168.1 "$([[ $kind != symmetric ]] || echo fully-random)"
    if [[ $kind == firewall || $kind == no-udp ]]; then
        inside "$router" nft "add rule ip lab arriving iifname wan drop
            add rule ip lab passing iifname wan ct state new drop"
    fi
    [[ $kind != no-udp ]] || inside "$router" nft add rule ip lab passing meta l4proto udp drop
    behind "$router" "$name" 192.168.1
}

# The address at which the middle sees a site.
outside() { echo "198.18.${number[$1]}.2"; }

# start HOST [CONFIG]: starts its daemon. Without CONFIG it keeps the one that it has.
start() {
    mkdir -p "$1"
    [[ $# == 1 ]] || printf '%b\n' "$2" >"$1/feedmesh.toml"
    ip netns exec "$1" "$FEEDMESH" --home "$scratch/$1" daemon 2>>"$1.log" &
    pid[$1]=$!
    eventually reports "$1" status .running
}

stop() { stop_daemon "${pid[$1]}"; }

# Makes the site `relay`, and starts a relay there with more lines for its [relay] table.
# Sets $relay to its address, and $use_relay to the line of config that names it.
# shellcheck disable=SC2120
start_relay() {
    site relay public
    relay=$(outside relay):7733
    # shellcheck disable=SC2034
    use_relay="relays = [\"$relay\"]"
    start relay "[relay]\nserve = true\n${1:-}"
}

# reports HOST COMMAND FILTER: whether the jq filter holds for the command's JSON.
reports() {
    # shellcheck disable=SC2086
    { on "$1" $2 --json 2>/dev/null || true; } | jq -en "input? // false | $3" >/dev/null 2>&1
}

# path_is HOST ID PATH: whether the host shares a feed with that node on such a path.
path_is() { reports "$1" peers "any(.id == \"$2\" and .path == \"$3\" and .feeds > 0)"; }

at_relay() { grep -qs "relay joined" "$1.log"; }

# spoil HOST TARGET LINK: has HOST dial the target's outside address, until the target's router knows.
spoil() {
    on "$1" subscribe "${3%%\?*}" --name feed --peer "$(outside "$2")" >/dev/null
    eventually remembers "$2-router" "$(outside "$1")"
}

remembers() { [[ $(inside "$1" conntrack -L -s "$2" 2>/dev/null) == *UNREPLIED* ]]; }

# publish HOST: makes the log `feed` there with one line, and prints its link.
publish() {
    on "$1" create feed >/dev/null
    echo first | on "$1" append feed --lines >/dev/null
    on "$1" link feed
}

# arrives WRITER READER: appends a line to `feed`, and waits until the subscriber has it.
arrives() {
    echo "line $RANDOM" | on "$1" append feed --lines >/dev/null
    local length
    length=$(on "$1" info feed --json | jq .length)
    eventually reports "$2" "info feed" ".held_blocks == $length"
}

# expect TEXT COMMAND...: the command's output, with its errors, must hold the text.
expect() {
    local output
    output=$("${@:2}" 2>&1) || true
    [[ $output == *"$1"* ]] || fail "\`${*:2}\` does not say \"$1\": $output"
}
