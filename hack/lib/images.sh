# shellcheck shell=bash
# Loads images onto every node. Each image's archive is linked in $known_images, for nodes that start later.

known_images=$state/images

archive_id() { tar -xOf "$1" manifest.json | sed -E 's/.*"Config":"[^"]*([0-9a-f]{64}).*/sha256:\1/'; }

# load_image NAME ARCHIVE
load_image() {
  local node
  mkdir -p "$known_images"
  ln -sfn "$2" "$known_images/$1"
  for node in $(running_nodes); do load_image_on_node "$@"; done
}

load_known_images() {
  local link
  for link in "$known_images"/*; do
    [[ ! -e $link ]] || load_image_on_node "${link##*/}" "$link"
  done
}

# A label on the node's image records which archive it came from.
load_image_on_node() {
  local label name
  label=treadle.dev/id=$(archive_id "$2")
  ! node_ctr images list | grep "/$1 .*$label" >/dev/null || return 0
  say "Loading $1 onto node $node"
  load_archive "$2"
  for name in $(node_ctr images list --quiet | grep "/$1\$"); do node_ctr images label "$name" "$label" >/dev/null; done
}
