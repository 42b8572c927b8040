#!/bin/bash
# Goes before each script that `run` gives to the guest.
set -Eeuo pipefail
trap 'echo "FAILED at: $BASH_COMMAND"; dmesg | tail -n 30' ERR
shared=$PWD

# Runs a command on the appliance's side.
outside() {
  rm -f "$shared/status"
  printf '%q ' "$@" >"$shared/request.new" && mv "$shared/request.new" "$shared/request"
  until [[ -f $shared/status ]]; do sleep 0.05; done
  cat "$shared/output"
  return "$(<"$shared/status")"
}

passed() { echo "test guest::$1 ... ok (${SECONDS} s)"; }

equal() { [[ $1 == "$2" ]] || { echo "expected '$2', got '$1'" && false; }; }

fails() { if "$@"; then echo "unexpected success: $*" && false; fi; }

eventually() {
  for _ in {1..300}; do "$@" && return; sleep 0.1; done
  echo "never happened: $*" && false
}

# What the kernel says of its own clocks when the emulator is short of CPU.
slow_emulator='hrtimer: interrupt took|clocksource:|Marking TSC unstable|TSC found unstable|sched_clock:|hogged CPU'

# The kernel has logged nothing at warning level or above since the last call, but for lines that
# match the pattern.
quiet_kernel() {
  local complaints
  complaints=$(dmesg --level=warn,err,crit,alert,emerg | grep -Ev "$slow_emulator|${1:-^$}" || true)
  dmesg --clear
  equal "$complaints" ''
}
