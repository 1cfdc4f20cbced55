# shellcheck shell=bash
# The part of `hack/cluster node` that both cluster implementations share: validation and waiting.

# change_node add|kill|cut|restore|remove NAME
change_node() {
  local node=$2
  require_cluster
  [[ $node =~ ^[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?$ ]] ||
    die "\"$node\" is not a valid node name. Use up to 63 lower-case letters, digits and inner hyphens."
  [[ $node != "$first_node" ]] ||
    die "node $node runs the control plane. Use \`hack/cluster stop COMPONENT\` or \`make cluster-down\` for it."
  if [[ $1 == add ]]; then
    ! node_exists || die "node $node exists already. \`hack/cluster node restore $node\` starts it if it is down."
  else
    node_exists || die "there is no node $node. The nodes are: $(all_nodes | sort | xargs)"
  fi
  case $1 in
    add)
      say "Starting node $node (20 seconds)"
      add_node
      wait_for_node
      ;;
    restore)
      start_node
      wait_for_node
      ;;
    kill) kill_node ;;
    cut) cut_node ;;
    remove) remove_node ;;
  esac
}

# Kubernetes would delete the pods of a deleted Node by itself, but only after a minute.
# The node is forgotten last, so that a removal that fails can be repeated.
remove_node() {
  local output
  kill_node
  kubectl delete node "$node" --ignore-not-found >/dev/null
  output=$(kubectl delete pods --all-namespaces --field-selector "spec.nodeName=$node" --force 2>&1) || die "$output"
  forget_node
}

wait_for_node() {
  within 120 accepts_pods || die "node $node did not become ready: see \`kubectl describe node $node\`"
}

# A new node is Ready shortly before its taints are removed and the default ServiceAccount exists.
accepts_pods() {
  local status
  status=$(kubectl get node "$node" --request-timeout 5s \
    -o 'jsonpath={.status.conditions[?(@.type=="Ready")].status} {.spec.taints}') &&
    [[ $status == True* && $status != *not-ready* && $status != *unreachable* ]] &&
    kubectl get serviceaccount default --namespace default --request-timeout 5s
} >/dev/null 2>&1

running_nodes() {
  local node
  for node in $(all_nodes); do ! node_is_running || echo "$node"; done
}

on_first_node() { node=$first_node on_node "$@"; }

# on_node_of CONTAINER_ID COMMAND...: run the command with $node set to the node that has the container.
on_node_of() {
  local node
  for node in $(running_nodes); do
    [[ -z $(container_pid "$1") ]] || { "${@:2}"; return; }
  done
  die "no container $1 is running"
}

container_pid() { node_ctr tasks list | awk -v id="$1" '$1 == id { print $2 }'; }
