# shellcheck shell=bash
# Programs that are built from Go modules. Go's checksum database verifies every download.

# Runs the Go on PATH, or else the one from conda-forge.
go() {
  local folder
  if ! have go; then
    folder=$(conda_programs go 'go-nocgo=1.26')
    PATH=$folder:$PATH
  fi
  CGO_ENABLED=0 command go "$@"
}

# depend_on MODULE@VERSION: make ./go.mod, from which that module's packages can be built.
# `go install` refuses a module that replaces some of its dependencies, so the replacements are repeated here.
depend_on() {
  local upstream version
  # This installs Go if necessary. The next command would hide the messages of the installation.
  go version >/dev/null
  go mod init treadle.dev/build 2>/dev/null
  version=$(go list -m -f '{{.Version}}' "$1") || die "there is no Go module $1"
  upstream=$(go list -m -f '{{.GoMod}}' "$1")
  go mod edit -require "${1%@*}@$version"
  # Kubernetes 1.x.y publishes each of its staging folders as a module of version 0.x.y.
  sed -E 's/^replace //; s#//.*##' "$upstream" | awk -v staged="v0.${version#v1.}" '
    $2 != "=>" { next }
    $3 ~ /^\.\/staging\// { print "replace", $1, "=>", $1, staged }
    $3 !~ /^\./ { print "replace", $0 }' >>go.mod
}

# go_build [FLAG...] PACKAGE...: build programs into this folder. A later -ldflags replaces the one here.
go_build() {
  local status=0
  go build -mod=mod -trimpath -gcflags=all=-dwarf=false -ldflags '-s -w' -o . "$@" 2>build.log || status=$?
  ((status == 0)) || { grep -v '^go: downloading' build.log | tail -n 30; die "the build failed: see $PWD/build.log"; }
}

# build_from_module DESCRIPTION MODULE@VERSION PACKAGE...
build_from_module() {
  say "Building $1. This is done once."
  depend_on "$2"
  go_build "${@:3}"
}
