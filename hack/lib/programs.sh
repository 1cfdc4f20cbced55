# shellcheck shell=bash
# Which versions of Kubernetes and the other programs are used, and where each comes from.
# Each function prints the folder that holds the programs, and installs or builds them on first use.

source "$root/hack/lib/conda.sh"
source "$root/hack/lib/go.sh"

# The releases that conda-forge has. The last one is the default.
prebuilt_kubernetes=(1.32.3 1.33.4 1.34.3)

# Prints the version that KUBERNETES selects: a prebuilt release where one matches, or else as it was given.
kubernetes_version() {
  local wanted=${KUBERNETES:-${prebuilt_kubernetes[-1]}} release
  wanted=${wanted#v}
  if [[ ! $wanted =~ ^1\.([1-9][0-9]*)(\.[0-9]+)?$ ]] || ((BASH_REMATCH[1] < 32)); then
    die "KUBERNETES=$KUBERNETES is not a Kubernetes version from 1.32 on. Write it as 1.32 or 1.32.3."
  fi
  for release in "${prebuilt_kubernetes[@]}"; do
    [[ $release != "$wanted".* ]] || wanted=$release
  done
  echo "$wanted"
}

is_prebuilt() { [[ " ${prebuilt_kubernetes[*]} " == *" $1 "* ]]; }

# These are the control plane, the kubelet, kube-proxy and kubectl.
kubernetes_programs() {
  local version
  version=$(kubernetes_version)
  if is_prebuilt "$version"; then
    conda_programs kubernetes kubernetes-{server,node,client}"==$version"
  else
    cached go-kubernetes "" build_kubernetes "$version"
  fi
}

build_kubernetes() {
  local version minor package flags="-s -w"
  depend_on "k8s.io/kubernetes@v$1"
  version=$(go list -mod=mod -m -f '{{.Version}}' k8s.io/kubernetes)
  IFS=. read -r _ minor _ <<<"$version"
  say "conda-forge has no Kubernetes $1. Building $version with Go (5 to 10 minutes, 5 GB of Go caches)."
  # Without these the servers report v0.0.0, which no chart accepts.
  for package in k8s.io/component-base/version k8s.io/client-go/pkg/version; do
    flags+=" -X $package.gitVersion=$version -X $package.gitMajor=1 -X $package.gitMinor=$minor"
  done
  go_build -ldflags "$flags" k8s.io/kubernetes/cmd/{kube-{apiserver,controller-manager,scheduler,proxy},kubelet,kubectl}
}

# With conda-forge's etcd, the API server cannot serve consistent lists from its cache, so ETCD=current
# selects a newer etcd, built with Go. A Kubernetes that is built with Go always gets the newer etcd, because
# those releases have not been tried with conda-forge's.
uses_prebuilt_etcd() { [[ -z ${ETCD-} ]] && is_prebuilt "$(kubernetes_version)"; }

etcd_programs() {
  [[ ${ETCD:-current} == current ]] || die "ETCD=$ETCD is not understood. Set it to current, or leave it unset."
  if uses_prebuilt_etcd; then
    conda_programs etcd etcd==3.4.16
  else
    cached go-etcd "" build_etcd v3.7.4
  fi
}

build_etcd() {
  build_from_module "etcd $1 (1 to 2 minutes)" "go.etcd.io/etcd/server/v3@$1" go.etcd.io/etcd/server/v3
  mv server etcd
}

helm_programs() { conda_programs helm kubernetes-helm==4.2.0; }
kubectl_programs() { conda_programs kubectl "kubernetes-client==${prebuilt_kubernetes[-1]}"; }
coredns_programs() { conda_programs coredns coredns==1.8.4; }

network_policy_programs() { cached go-network-policies "" build_network_policies v0.8.0; }

build_network_policies() {
  local module=sigs.k8s.io/kube-network-policies
  build_from_module "kube-network-policies $1 (2 minutes)" "$module@$1" $module/cmd
  mv cmd kube-network-policies
}

# client helm|kubectl: print the path of the one on PATH, or else of conda-forge's.
client() {
  local folder
  if have "$1"; then
    realpath "$(type -P "$1")"
  else
    folder=$("$1_programs")
    echo "$folder/$1"
  fi
}
