# shellcheck shell=bash
# The local cluster's nodes. Each function acts on the node that $node names.
#
# Node number N has the addresses 10.244.(16 * N).0/20. The first of them is its own, and the rest are its
# pods'. The first node has number 0. It is joined to each other node by a veth pair and routes between them,
# so no packet leaves the cluster's namespaces.

enter_node=(nsenter --net --mount --pid --uts --ipc --cgroup --wd)
control_plane_address=10.244.0.1

node_folder() { echo "$state/nodes/$node"; }
node_number() { cat "$state/nodes/$node/number"; }
node_address() { echo "10.244.$((16 * $(node_number))).1"; }
node_subnet() { echo "10.244.$((16 * $(node_number))).0/20"; }

all_nodes() { find "$state/nodes" -mindepth 2 -maxdepth 2 -name number -printf '%h\n' | sed 's#.*/##'; }
node_exists() { [[ -e $state/nodes/$node/number ]]; }

# A killed node lingers, without its namespaces, for as long as one of its pods is frozen.
node_is_running() { [[ -e /proc/$(pid_of init)/ns/mnt ]]; }

on_node() {
  node_is_running || die "node $node is not running: run \`make cluster\`"
  "${enter_node[@]}" --target "$(pid_of init)" "$@"
}

load_archive() { node_ctr images import - <"$1" >/dev/null; }

# create_node_folder NUMBER
create_node_folder() {
  local folder
  folder=$(node_folder)
  mkdir -p "$folder"/{log,pids}
  echo "$1" >"$folder/number"
  ln -s "$state/bin" "$folder/bin"
  # Loading and deleting images is slow, so the next node with this number takes over its store.
  mkdir -p "$state/image-stores/$1"
  ln -s "$state/image-stores/$1" "$folder/containerd"
  cp "$state"/{ca.crt,inside.kubeconfig} "$folder/"
  cp -r "$root/hack/local/config" "$folder/"
  sed -i "s#NODE_SUBNET#$(node_subnet)#" "$folder/config/pods.conflist"
}

boot_node() {
  make_cgroups
  daemon init unshare --net --mount --pid --uts --ipc --cgroup --fork --kill-child \
    "$root/hack/local/node" "$node" "$(node_address)/20"
  within 10 node_is_running || die_with_log init "did not start"
}

# This route is the last thing that connect_to_first_node makes.
is_connected() { [[ $(on_node ip route show default) == *uplink* ]]; }

connect_to_first_node() {
  local link pid address subnet
  link=node$(node_number) pid=$(pid_of init) address=$(node_address) subnet=$(node_subnet)
  # An old link may be left by a command that was interrupted, or for a moment after a kill.
  on_first_node ip link delete "$link" 2>/dev/null || true
  nsenter --net --target "$(node=$first_node pid_of init)" ip link add "$link" up type veth peer name uplink netns "$pid"
  on_first_node ip route add "$subnet" via "$address" dev "$link" onlink
  on_node ip link set uplink up
  on_node ip route replace default via $control_plane_address dev uplink onlink
}

add_node() {
  local number
  number=$(seq 1 15 | grep -vxFf <(cat "$state"/nodes/*/number) | sed -n 1p) || die "the local cluster holds at most 16 nodes"
  create_node_folder "$number"
  start_node
}

start_node() {
  if ! node_is_running; then
    end_node_processes
    boot_node
  fi
  is_connected || connect_to_first_node
  start_components containerd
  # Before the kubelet runs, so that no pod finds its image missing.
  load_known_images
  reconnect_node
  start_components kubelet proxy
  start_enforcer_if_enabled
}

# The rules match addresses and not the link, because the link ends with a node that is killed.
cut_node() {
  local table subnet
  table=cut$(node_number) subnet=$(node_subnet)
  on_first_node nft "add table ip $table; flush table ip $table
    add chain ip $table from { type filter hook prerouting priority raw; ip saddr $subnet drop; }
    add chain ip $table to { type filter hook postrouting priority srcnat + 1; ip daddr $subnet drop; }"
}

reconnect_node() { on_first_node nft "add table ip cut$(node_number); delete table ip cut$(node_number)"; }

# The network is cut first, so that the resets of the closing connections reach nobody.
kill_node() {
  cut_node
  end_node_processes
}

forget_node() {
  reconnect_node
  rm -rf --one-file-system "$(node_folder)"
}
