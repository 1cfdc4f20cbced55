# shellcheck shell=bash
# Checks the machine's requirements for the local cluster, and installs missing packages.

check_machine() {
  local lacks=()
  ((EUID == 0)) || lacks+=("root")
  [[ -e /sys/fs/cgroup/pids/cgroup.procs ]] || lacks+=("cgroup v1")
  grep -qsx VERSION_CODENAME=bookworm /etc/os-release || lacks+=("Debian 12")
  ((${#lacks[@]} == 0)) || die "this machine cannot run a cluster.
  A kind cluster needs: $(have kind || echo -n '[kind] ')$(docker_works || echo -n '[a running Docker engine]')
  The local cluster needs: $(printf '[%s] ' "${lacks[@]}")$(missing_packages | xargs -r printf '[package %s] ')"
}

missing_packages() {
  local package
  # These are looked up by command, because Docker's packages also provide a usable containerd and runc.
  for package in buildah conntrack containerd curl iptables mmdebstrap openssl runc socat tini; do
    have $package || echo $package
  done
  for package in busybox-static containernetworking-plugins iproute2 nftables; do
    [[ $(dpkg-query --show --showformat '${db:Status-Status}' $package 2>/dev/null) == installed ]] || echo $package
  done
}

install_packages() {
  local packages
  mapfile -t packages < <(missing_packages)
  ((${#packages[@]})) || return 0
  say "Installing Debian packages (1 minute): ${packages[*]}"
  apt-get update -qq
  DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends --no-remove "${packages[@]}" >/dev/null
}
