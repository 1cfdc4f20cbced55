# shellcheck shell=bash
# Paths, messages, locks and the cache. Every script in hack/ starts by sourcing this.
set -euo pipefail
shopt -s inherit_errexit

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd -P)
cache=${XDG_CACHE_HOME:-$HOME/.cache}/treadle
mkdir -p "$cache/locks"
cache=$(cd "$cache" && pwd -P)

# The user's own settings must not point kubectl or Helm at another cluster, and must not be overwritten.
unset "${!HELM_@}"
export KUBECONFIG=$root/.cluster/kubeconfig KUBECACHEDIR=$cache/kubectl KUBERC=off
export HELM_CONFIG_HOME=$cache/helm/config HELM_CACHE_HOME=$cache/helm/cache HELM_DATA_HOME=$cache/helm/data
kubectl() { "$root/.cluster/bin/kubectl" "$@"; }
helm() { "$root/.cluster/bin/helm" "$@"; }

say() { printf '==> %s\n' "$*" >&2; }
die() { printf 'error: %s\n' "$*" >&2; exit 1; }
have() { type -P "$1" >/dev/null; }
digest() { sha256sum | cut -c1-16; }
docker_works() { have docker && docker info >/dev/null 2>&1; }

# debian_packages NAME...: install those whose command of the same name is missing.
debian_packages() {
  local name missing=()
  for name; do have "$name" || missing+=("$name"); done
  ((${#missing[@]})) || return 0
  if ((EUID != 0)) || ! have apt-get; then die "install ${missing[*]}, and run this again"; fi
  say "Installing Debian packages: ${missing[*]}"
  apt-get update -qq
  DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends --no-remove "${missing[@]}" >/dev/null
}

# within SECONDS COMMAND...: retry until it succeeds or the time is up.
within() {
  local deadline=$((SECONDS + $1))
  until "${@:2}"; do
    ((SECONDS < deadline)) || return 1
    sleep 0.2
  done
}

# locked NAME COMMAND...: run the command under a lock. It does not inherit the lock, so no daemon can keep it.
locked() {
  have flock || die "flock (from util-linux) is missing"
  (
    flock -n 9 || { say "Waiting for another command that holds the $1 lock"; flock 9; }
    "${@:2}" 9>&-
  ) 9>"$cache/locks/$1"
}

# cached NAME INPUTS BUILDER [ARG...]: print the folder in which `BUILDER ARG...` stored its output.
# The builder runs only if the inputs, the arguments or its own code have changed.
cached() {
  local folder
  folder=$cache/$1/$({ echo "${@:2}"; declare -f "$3"; } | digest)
  [[ -e $folder/.done ]] || locked "$1" fill_cache_folder "$folder" "${@:3}" >&2
  echo "$folder"
}

fill_cache_folder() {
  [[ ! -e $1/.done ]] || return 0
  rm -rf "$1"
  mkdir -p "$1"
  (cd "$1"; "${@:2}")
  touch "$1/.done"
}

# write_atomically FILE: replace the file with standard input in one step, since a test may be reading it.
write_atomically() {
  (umask 077; cat >"$1.$$")
  mv -f "$1.$$" "$1"
}
