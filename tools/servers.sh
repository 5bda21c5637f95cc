# What the scripts that start servers on loopback share. Source it from the repository's root.
# Each server that start runs, and the folder $work, are gone when the script exits.

work=$(mktemp -d)
chmod 755 "$work" # Debian's servers drop their privileges
servers=()
stop_servers() {
  ((${#servers[@]})) && kill "${servers[@]}" 2>/dev/null || true
  wait
  rm -rf "$work"
}
trap stop_servers EXIT

die() { echo "${0##*/}: $*" >&2; exit 1; }

listening() { (exec 3<>"/dev/tcp/127.0.0.1/$1") 2>/dev/null; }

# pick_port VARIABLE...: sets each to a port that no socket is using, below those that the kernel hands out.
next_port=$((20000 + RANDOM % 10000))
pick_port() {
  local variable
  for variable; do
    while grep -qs ":$(printf %04X "$next_port") " /proc/net/{tcp,udp}{,6}; do ((++next_port)); done
    printf -v "$variable" %d $((next_port++))
  done
}

# start PORT COMMAND...: runs a server, and returns when it listens. Its process is ${servers[-1]}.
start() {
  local port=$1 tries
  shift
  TMPDIR=$work "$@" >"$work/$port.log" 2>&1 &
  servers+=($!)
  for ((tries = 0; tries < 600; tries++)); do
    kill -0 "${servers[-1]}" 2>/dev/null || break
    listening "$port" && return
    sleep 0.1
  done
  cat "$work/$port.log" >&2
  die "$* did not start"
}

# build VARIABLE PACKAGE: builds a command, unless the variable names one already.
build() {
  [[ -n ${!1:-} ]] && return
  printf -v "$1" %s "$work/${2##*/}"
  go build -o "${!1}" "$2"
}
