# shellcheck shell=bash
# Enforces NetworkPolicies with kube-network-policies. This is off by default, because it needs a Go build.

enforce_network_policies() {
  local programs node account=(network-policies --namespace kube-system)
  programs=$(network_policy_programs)
  if [[ ! $state/bin/kube-network-policies -ef $programs/kube-network-policies ]]; then
    kubectl apply --filename "$root/hack/local/network-policies.yaml" >/dev/null
    kubectl create token "${account[@]}" --duration 87600h | write_atomically "$state/network-policies.token"
    ln -sf "$programs/kube-network-policies" "$state/bin/"
  fi
  for node in $(running_nodes); do start_enforcer_if_enabled; done
}

start_enforcer_if_enabled() {
  local secrets=/run/secrets/kubernetes.io/serviceaccount
  local rule=(FORWARD --table mangle --match conntrack --ctstate NEW --jump NFQUEUE --queue-num 100 --queue-bypass)
  [[ -e $state/bin/kube-network-policies ]] || return 0
  # The enforcer reads its credentials only from the path that they have in a pod.
  on_node install -D "$state/network-policies.token" $secrets/token
  on_node install -D ca.crt $secrets/ca.crt
  # The enforcer filters the packets that the kernel queues for it. Its own rule needs nftables' `queue`
  # statement, which some kernels lack, so an iptables rule queues the first packet of each connection.
  on_node iptables --check "${rule[@]}" 2>/dev/null || on_node iptables --append "${rule[@]}"
  start_components network-policies
}
