# shellcheck shell=bash
# Builds images without Docker or a registry, using buildah and stand-ins for the public base images.

# A separate store keeps the user's other builds from mistaking a stand-in for the real image.
buildah() { command buildah --root "$cache/buildah/store" --runroot "$cache/buildah/run" "$@"; }

# base_image busybox|pause|python: print the path of its archive.
base_image() {
  local folder
  folder=$(cached "base-$1" "$(declare -f pack_image busybox_tree)" "build_$1")
  echo "$folder/image.tar"
}

# pack_image NAME CONFIG_FLAG...: turn ./tree (a folder or a tar file) into ./image.tar.
pack_image() {
  local container
  container=$(buildah from scratch)
  buildah add --quiet "$container" tree / >/dev/null
  buildah config --env PATH=/usr/local/bin:/usr/local/sbin:/usr/bin:/usr/sbin:/bin:/sbin "${@:2}" "$container"
  buildah commit --quiet --rm "$container" "docker-archive:image.tar:$1" >/dev/null
  rm -rf tree
}

busybox_tree() {
  local applet
  install -d -m 755 tree tree/{bin,etc}
  install -d -m 1777 tree/tmp
  install /bin/busybox tree/bin/
  for applet in $(/bin/busybox --list); do
    [[ $applet == busybox ]] || ln -s busybox "tree/bin/$applet"
  done
}

build_busybox() {
  busybox_tree
  pack_image busybox:1.35 --cmd sh
}

build_pause() {
  busybox_tree
  pack_image localhost/pause:dev --cmd '' --entrypoint '["sh", "-c", "trap exit TERM INT; sleep inf & wait"]'
}

build_python() {
  local sources=/etc/apt/sources.list.d/debian.sources
  [[ -f $sources ]] || sources=/etc/apt/sources.list
  say "Building a stand-in for python:3.11-slim from Debian's packages (1 minute). This is done once."
  # In a mount namespace, so that a build that is killed leaves nothing mounted.
  unshare --mount mmdebstrap --quiet --variant=essential --format=tar \
    --include=python3,python3-venv,python-is-python3,ca-certificates,libstdc++6 \
    --dpkgopt='path-exclude=/usr/share/'{doc,info,locale,man}'/*' bookworm tree - <"$sources"
  pack_image python:3.11-slim --cmd python3
}
