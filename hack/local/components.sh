# shellcheck shell=bash
# The local cluster's daemons. They run in their node's folder, and all but the relay run inside the node.

launch() {
  local client=(--kubeconfig inside.kubeconfig) command
  local controller=("${client[@]}" --leader-elect=false --bind-address 127.0.0.1)
  case $1 in
    containerd) command=(containerd --config config/containerd.toml) ;;
    etcd) command=(bin/etcd --data-dir etcd --listen-metrics-urls http://127.0.0.1:2381) ;;
    # The only way into the cluster is a loopback port, relayed through a Unix socket to the API server.
    # The socket's path is relative because an absolute path may exceed the limit of 107 bytes.
    relay) command=(socat "TCP-LISTEN:$(<"$state/port"),bind=127.0.0.1,reuseaddr,fork,nodelay,backlog=512" UNIX-CONNECT:api.sock) ;;
    socket) command=(socat 'UNIX-LISTEN:api.sock,unlink-early,fork,backlog=512' 'TCP:127.0.0.1:6443,nodelay') ;;
    apiserver)
      command=(bin/kube-apiserver --etcd-servers http://127.0.0.1:2379 --authorization-mode 'Node,RBAC'
        --advertise-address "$control_plane_address" --service-cluster-ip-range 10.96.0.0/16
        --client-ca-file ca.crt --tls-cert-file "$state/server.crt" --tls-private-key-file "$state/server.key"
        --kubelet-client-certificate "$state/admin.crt" --kubelet-client-key "$state/admin.key"
        --kubelet-preferred-address-types InternalIP --service-account-issuer https://kubernetes.default.svc
        --service-account-key-file "$state/accounts.key" --service-account-signing-key-file "$state/accounts.key")
      ;;
    controllers)
      command=(bin/kube-controller-manager "${controller[@]}" --use-service-account-credentials
        --root-ca-file ca.crt --service-account-private-key-file "$state/accounts.key" --flex-volume-plugin-dir /run/flex)
      ;;
    scheduler) command=(bin/kube-scheduler "${controller[@]}") ;;
    dns) command=(bin/coredns -conf config/Corefile) ;;
    network-policies)
      command=(env "KUBERNETES_SERVICE_HOST=$control_plane_address" KUBERNETES_SERVICE_PORT=6443
        bin/kube-network-policies --disable-nri --netfilter-bug-1766-fix=false --metrics-bind-address 127.0.0.1:9080)
      ;;
    kubelet) command=(bin/kubelet "${client[@]}" --config config/kubelet.yaml --node-ip "$(node_address)") ;;
    # The size of the conntrack table is a setting of the whole machine: 0 leaves it alone.
    proxy)
      command=(bin/kube-proxy "${client[@]}" --proxy-mode iptables --cluster-cidr 10.244.0.0/16
        --conntrack-max-per-core 0 --oom-score-adj 0)
      ;;
  esac
  # shellcheck disable=SC2016 # the inner shell expands it
  local record='read -r stat <"$1/self/stat" && echo "$stat" >"pids/$2" && exec "${@:3}"'
  if [[ $1 == relay ]]; then
    daemon "$1" bash -c "$record" - /proc "$1" "${command[@]}"
  else
    daemon "$1" "${enter_node[@]}" --target "$(pid_of init)" setsid --fork \
      bash -c "$record" - /run/machine-proc "$1" "${command[@]}"
  fi
  within 5 is_running "$1" || die_with_log "$1" "did not start"
}

is_listening() {
  local pid
  pid=$(pid_of "$1") && [[ $(nsenter --target "$pid" --net ss --listening --tcp --unix --processes) == *"pid=$pid,"* ]]
}

die_with_log() {
  tail -n 10 "$(node_folder)/log/$1" >&2
  die "$1 on node $node $2: see $(node_folder)/log/$1"
}

is_healthy_or_die() {
  is_running "$1" || die_with_log "$1" "has ended"
  is_healthy "$1"
}

start_components() {
  local name
  for name; do is_running "$name" || launch "$name"; done
  for name; do
    within 90 is_healthy_or_die "$name" || die_with_log "$name" "does not answer"
  done
}

# A process shows as ended while its other threads still hold its ports.
has_ended() { ! is_running "$1" && (($(find "/proc/$2/task" -mindepth 1 -maxdepth 1 2>/dev/null | wc -l) <= 1)); }

# Simulates a crash. The whole process group is killed, so that the relay's open connections break too.
stop_component() {
  local pid
  pid=$(pid_of "$1") || return 0
  kill -KILL -- "-$pid"
  within 10 has_ended "$1" "$pid" || die_with_log "$1" "did not end"
}
