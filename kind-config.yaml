# Three nodes. hack/cluster stops the two workers at once, and `hack/cluster node add NAME` starts one again,
# so that the demo and the tests see the same nodes as on the local cluster.
kind: Cluster
apiVersion: kind.x-k8s.io/v1alpha4
nodes:
  - role: control-plane
    # kind leaves the control plane's taint in place when there are workers, and pods must run here too.
    kubeadmConfigPatches:
      - |
        kind: InitConfiguration
        nodeRegistration:
          taints: []
  - role: worker
  - role: worker
