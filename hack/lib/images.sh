# shellcheck shell=bash
# Getting images onto every node. Each image's archive is linked in $known_images, for nodes that start later.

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

# containerd lists an image by name and by id. If the two agree, the node has it already.
load_image_on_node() {
  local id
  id=$(archive_id "$2")
  node_ctr images list | awk -v name="/$1" -v id="$id" '
    substr($1, length($1) - length(name) + 1) == name { by_name = $3 }
    $1 == id { by_id = $3 }
    END { exit !(by_id && by_id == by_name) }' && return
  say "Loading $1 onto node $node"
  load_archive "$2"
}
