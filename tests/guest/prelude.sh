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

passed() { echo "test guest::$1 ... ok (${SECONDS} s)" && : >/tmp/progress; }

# Fails a test that hangs, and says what everything is waiting for.
watchdog() {
  # `run` ends the guest at 900 s.
  for _ in {1..10}; do
    sleep 30
    ((SECONDS < 780)) || break
    if rm /tmp/progress 2>/dev/null; then return; fi
  done
  echo 'FAILED: the test takes too long'
  ps -LNo pid,tid,stat,wchan:30,args --ppid 2
  ps -eLo tid=,stat= | awk '$2 ~ /^D/ {print "/proc/" $1 "/stack"}' | xargs -r tail -v -n 20
  dmesg | tail -n 30
  busybox poweroff -f
}
(set +e && trap - ERR && while :; do watchdog; done) &
disown

equal() { [[ $1 == "$2" ]] || { echo "expected '$2', got '$1'" && false; }; }

fails() { if "$@"; then echo "unexpected success: $*" && false; fi; }

# The command fails, with a message that matches the pattern.
refused() {
  fails "${@:2}" >/tmp/refusal 2>&1 || { cat /tmp/refusal && false; }
  grep -Eq "$1" /tmp/refusal || { echo "expected '$1', got: $(</tmp/refusal)" && false; }
}

# Runs the tests of a Rust program that are kept for the guest, or those of them that are named. There must be some.
run_ignored() {
  "$1" --ignored --test-threads=1 "${@:2}" | tee /tmp/suite.log
  grep -q '^test result: ok. [1-9]' /tmp/suite.log
}

verify() { fio --name=verify --direct=1 --ioengine=libaio --iodepth=32 --verify=crc32c --verify_fatal=1 --verify_state_save=0 --eta=never --output=/tmp/fio.log "$@" || { cat /tmp/fio.log && false; }; }

# The block device of a namespace.
disk() { local found; found=$(grep -lx "$1" /sys/block/nvme?n*/nsid 2>/dev/null) && echo "/dev/$(basename "${found%/nsid}")"; }
has_disk() { disk "$1" >/dev/null && [[ -b $(disk "$1") ]]; }

eventually() {
  for _ in {1..300}; do "$@" && return; sleep 0.1; done
  echo "never happened: $*" && false
}

# What the kernel says of its own clocks when the emulator is short of CPU. It also makes up a round trip
# for a keep-alive that fails before it is sent.
slow_emulator='hrtimer: interrupt took|clocksource:|Marking TSC unstable|TSC found unstable|sched_clock:|hogged CPU|long keepalive RTT'

# The kernel has logged nothing at warning level or above since the last call, but for lines that
# match the pattern.
quiet_kernel() {
  local complaints
  complaints=$(dmesg --level=warn,err,crit,alert,emerg | grep -Ev "$slow_emulator|${1:-^$}" || true)
  dmesg --clear
  equal "$complaints" ''
}
