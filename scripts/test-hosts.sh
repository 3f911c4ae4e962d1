# shellcheck shell=bash
# Several hosts on one machine, for the trials. Each is a network namespace on a bridge, and the
# bridge lies in a namespace that has no other link, so no traffic can leave the machine.

BRIDGE_ADDRESS=10.77.0.254
address_of() { echo "10.77.0.${1#host}"; }

# Run this script again in namespaces of its own. They vanish with it, and so do all its processes.
isolate() {
    [ "$(id -u)" = 0 ] || fail "namespaces need root; use sudo"
    unshare --net --uts true || fail "cannot make a network namespace; a container needs CAP_SYS_ADMIN"
    exec unshare --net --uts --mount --pid --fork --kill-child --mount-proc bash "$0" --isolated "$@"
}

# Make host1 to host$1. This shell stays on the bridge, as the host "head".
make_hosts() {
    local number name
    [[ $$ = 1 && -z $(ip -o link show up) ]] || fail "--isolated is for this script's own use"
    trap 'exit 1' INT TERM
    mkdir -p /run/netns
    mount -t tmpfs none /run/netns
    hostname head
    ip link set lo up
    ip link add name switch up type bridge
    ip address add "$BRIDGE_ADDRESS/24" dev switch
    printf '127.0.0.1 localhost\n%s head\n' "$BRIDGE_ADDRESS" >hosts
    for ((number = 1; number <= $1; number++)); do
        name=host$number
        ip netns add "$name"
        ip link add name "to-$name" master switch up type veth peer name eth0 netns "$name"
        ip -n "$name" address add "$(address_of "$name")/24" dev eth0
        ip -n "$name" link set eth0 up
        ip -n "$name" link set lo up
        echo "$(address_of "$name") $name" >>hosts
    done
    mount --bind hosts /etc/hosts
    # A stand-in for ssh: `on-host [OPTIONS] HOST COMMAND`.
    cat >on-host <<'SH'
#!/usr/bin/env bash
while [[ $1 = -* ]]; do shift; done
exec ip netns exec "$1" unshare --uts --ipc sh -c "hostname $1; exec ${*:2}"
SH
    chmod +x on-host
    export UCX_TLS=tcp,self FI_PROVIDER=tcp OMPI_MCA_btl=tcp,self OMPI_MCA_pml=ob1 DISTFLEX_YIELD=1
}

cut_link() { ip link set "to-$1" down; }
mend_link() { ip link set "to-$1" up && ip neighbour flush all && ip -all netns exec ip neighbour flush all >/dev/null; }
kill_host() { ip netns pids "$1" | xargs -r kill -KILL 2>/dev/null || true; }

# Run a command until it succeeds, for at most $1 seconds.
within() {
    local deadline=$((SECONDS + $1))
    shift
    until "$@"; do
        ((SECONDS < deadline)) || return 1
        sleep 0.5
    done
}
