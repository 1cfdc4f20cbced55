# shellcheck shell=bash
# Tracks which processes belong to the node that $node names, so that only those are ever ended.

# pid_of NAME: print its pid if it runs. pids/NAME is a copy of the process's stat file, whose
# start time distinguishes it from a later process with the same number.
pid_of() {
  local was now
  { read -ra was <"$state/nodes/$node/pids/$1" && read -ra now <"/proc/${was[0]}/stat"; } 2>/dev/null &&
    [[ ${now[21]} == "${was[21]}" && ${now[2]} != Z ]] && echo "${was[0]}"
}

is_running() { pid_of "$1" >/dev/null; }

# The cgroups can be found by name alone, even if the state folder has been deleted.
cgroup_prefix=treadle-$(digest <<<"$state")
cgroups_named() { find /sys/fs/cgroup -type d -name "$cgroup_prefix*" -prune -name "$1" -print 2>/dev/null || true; }
node_cgroups() { cgroups_named "$cgroup_prefix-$node"; }

# The cgroups are created below the caller's own, so that the caller's limits still apply.
make_cgroups() {
  local controller path group file
  while IFS=: read -r _ controller path; do
    [[ $controller ]] || continue
    group=/sys/fs/cgroup/${controller#name=}${path%/}/$cgroup_prefix-$node
    mkdir "$group"
    for file in cpuset.cpus cpuset.mems; do
      [[ ! -e $group/$file ]] || cat "$group/../$file" >"$group/$file"
    done
  done </proc/self/cgroup
}

# daemon NAME COMMAND...: run it in the node's folder and cgroups, free of the caller's session and environment.
daemon() (
  cd "$(node_folder)" || exit
  for group in $(node_cgroups); do echo $BASHPID >"$group/cgroup.procs"; done
  exec env -i "GOGC=$(<"$state/gogc")" PATH=/usr/sbin:/usr/bin:/sbin:/bin setsid --fork "${@:2}" </dev/null >>"log/$1" 2>&1
)

# remove_cgroups NAME: one try at removing the cgroups of that name. Succeeds when none is left.
remove_cgroups() {
  local group
  for group in $(cgroups_named "$1"); do
    # A frozen process does not die until it is thawed.
    find "$group" -name freezer.state -exec sh -c 'for file; do echo THAWED >"$file"; done' - {} + || true
    find "$group" -depth -type d -exec rmdir {} + || true
  done 2>/dev/null
  [[ -z $(cgroups_named "$1") ]]
}

# Only the node's init process gets a signal. The kernel then ends the rest of its PID namespace.
end_node_processes() {
  local pid
  if pid=$(pid_of init); then
    if ! grep -qE "/$cgroup_prefix-$node\$" "/proc/$pid/cgroup" || ! grep -qP "^NSpid:\t$pid\t1\$" "/proc/$pid/status"; then
      die "process $pid is not the init process of node $node, so it was left alone"
    fi
    kill -KILL "$pid"
  fi
  within 30 remove_cgroups "$cgroup_prefix-$node" || die "these cgroups could not be emptied: $(node_cgroups)"
}

kill_processes_in_cgroups() {
  local group
  for group in $(cgroups_named '*'); do
    xargs -r kill -KILL < <(find "$group" -name cgroup.procs -exec cat {} +) || true
  done 2>/dev/null
  remove_cgroups '*'
}

end_all_processes() {
  within 30 kill_processes_in_cgroups || die "these cgroups could not be emptied: $(cgroups_named '*')"
}
