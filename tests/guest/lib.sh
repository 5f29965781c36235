# What the cases share. The gateway is the guest's first namespace, so the unit runs as shipped.
#
#   lan ------- lan0 [gateway] wan0 ------- isp ------- far
#   10.1.0.2         192.0.2.1         192.0.2.2        198.51.100.2
#   fd01::2          fd02::1           fd02::2          fd03::2
FAR=198.51.100.2 FAR6=[fd03::2] SETTINGS=/etc/longhaul/longhaul.toml
export DEBIAN_FRONTEND=noninteractive

# Verdicts.

indent() { sed 's/^/       | /' | cut -c1-260; }
verdict() { if [ "$1" = 0 ]; then echo "holds  $2"; else echo "FAILS  $2" && return 1; fi; }
# expect TITLE COMMAND...
expect() { "${@:2}" >/tmp/said 2>&1; verdict $? "$1" || indent </tmp/said; }
not() { ! "$@"; }
# says PATTERN COMMAND...: its output matches, whatever its status.
says() { "${@:2}" 2>&1 | tee /dev/stderr | grep -E "$1" >/dev/null; }
# await SECONDS COMMAND...
await() { local end=$((SECONDS + $1)); until "${@:2}" &>/dev/null; do ((SECONDS < end)) || return; sleep 0.3; done; }
reboot_guest() { touch /run/reboot; exit 0; }

# The network.

lan() { nsenter --net=/run/netns/lan "$@"; }
isp() { nsenter --net=/run/netns/isp "$@"; }
far() { nsenter --net=/run/netns/far "$@"; }
FORWARD='sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1 net.ipv4.tcp_no_metrics_save=1 net.ipv6.conf.default.accept_dad=0'
namespace() { ip netns add "$1"; nsenter --net="/run/netns/$1" sh -c "$FORWARD; ip link set lo up"; }
# address DEVICE IPV4 IPV6 [ROUTER4 ROUTER6] prints commands for `ip -b -`.
address() {
    printf '%s\n' "addr add $2/24 dev $1" "addr add $3/64 dev $1 nodad" "link set $1 up"
    [ -z "${4:-}" ] || printf 'route replace default via %s dev %s\n' "$4" "$1" "$5" "$1"
}
# Everything but the uplink.
hosts() {
    $FORWARD
    for name in lan isp far; do namespace $name; done
    ip link add lan0 type veth peer eth0 netns lan
    isp ip link add far0 type veth peer eth0 netns far
    address lan0 10.1.0.1 fd01::1 | ip -b -
    address eth0 10.1.0.2 fd01::2 10.1.0.1 fd01::1 | lan ip -b -
    address far0 198.51.100.1 fd03::1 | isp ip -b -
    address eth0 $FAR fd03::2 198.51.100.1 fd03::1 | far ip -b -
    for size in 1 4; do head -c ${size}000000 /dev/urandom >/tmp/${size}M; done
    far python3 -S /share/server.py &>/dev/null &
    path 20mbit 10ms
    await 60 far curl -so /dev/null http://$FAR/1M
}
# path RATE ONE_WAY_DELAY [LOSS]: the loss hits uploads.
path() {
    isp tc qdisc replace dev far0 root netem rate "$1" delay "$2" loss "${3:-0%}" limit 200
    far tc qdisc replace dev eth0 root netem rate "$1" delay "$2" limit 1000
}
cable() { ip link add "$1" up type veth peer "$2" netns isp; isp ip link set "$2" up; }
uplink() {
    address "$1" 192.0.2.1 fd02::1 192.0.2.2 fd02::2 | ip -b -
    address "$2" 192.0.2.2 fd02::2 192.0.2.1 fd02::1 | isp ip -b -
}
plain_network() { hosts; cable wan0 gw0; uplink wan0 gw0; }
masquerade() {
    nft "add table inet nat; add chain inet nat out { type nat hook postrouting priority srcnat; }
         add rule inet nat out oifname $1 masquerade"
}

# The gateway, from the package.

install_package() { expect 'the package installs' dpkg -i /share/longhaul_*.deb; }
name_interface() { sed -i -E "s/^#?interface = .*/interface = \"$1\"/" $SETTINGS; }
ready() { await 30 longhaul health; }
# start_on INTERFACE
start_on() {
    [ -e $SETTINGS ] || install_package
    name_interface "$1"
    systemctl restart longhaul
}
gateway() { start_on "$1" && ready || { verdict 1 "ready on $1"; log; }; }
unit() { systemctl show longhaul --value -p "$1"; }
log() { journalctl -q -o cat -u longhaul --cursor-file=/run/cursor | tail -"${1:-12}" | indent; }
check() { longhaul check --interface "$1" --listen 127.0.0.1:9465; }
# metric PATTERN [RUNNER] sums the series that match.
metric() { ${2:-} curl -s 127.0.0.1:9464/metrics | awk "/^longhaul_$1/ { sum += \$NF } END { printf \"%d\", sum }"; }
explain() {
    curl -s 127.0.0.1:9464/metrics |
        grep -E '^longhaul_(flows_(ended|bypassed|taken)|discarded|port_(dropped|capture)|rescued|retransmission_t).* [1-9]' | indent
    log
}

# Transfers. `put FILE [HOST]` and `get FILE [HOST]` succeed if the digests agree.

digest() { sha256sum <"$1" | cut -c1-64; }
fetch() { ${CLIENT:-lan} curl -gsS -m "${PATIENCE:-60}" -H Expect: "$@"; }
put() { [ "$(fetch -T "/tmp/$1" "http://${2:-$FAR}/")" = "$(digest "/tmp/$1")" ]; }
get() { [ "$(fetch "http://${2:-$FAR}/$1" | digest /dev/stdin)" = "$(digest "/tmp/$1")" ]; }
# spliced TITLE put|get FILE [HOST]: the bytes are right, and the gateway delivered 90% of them.
spliced() {
    local series='delivered_bytes_total.*leg="wan"' before status share
    [ "$2" = get ] && series=${series/wan/lan}
    before=$(metric "$series")
    "${@:2}"
    status=$?
    share=$((($(metric "$series") - before) * 100 / $(stat -c %s "/tmp/$3")))
    verdict $((status || share < 90)) "$1: ${*:2}, status $status, $share% spliced" || explain
}
transfers() { spliced "$1" put 1M; spliced "$1" get 1M; spliced "$1" put 1M $FAR6; }
# during TITLE COMMAND...: an upload and a download, or the KINDS, arrive whole though the command runs
# in their midst. The path is slow until it has ended, so that they outlast it and are owed bytes.
during() {
    local kind transfer transfers=() failures=0
    path 400kbit 10ms
    for kind in ${KINDS:-put get}; do
        PATIENCE=200 $kind 4M & transfers+=($!)
    done
    sleep 3
    "${@:2}" >/tmp/event 2>&1 || ((++failures))
    for transfer in "${transfers[@]}"; do kill -0 "$transfer" || ((++failures)); done
    path 20mbit 10ms
    for transfer in "${transfers[@]}"; do wait "$transfer" || ((++failures)); done
    verdict $failures "transfers outlast $1" || { indent </tmp/event; explain; }
}
