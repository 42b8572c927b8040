#!/bin/bash
# Linux as the host: authentication, reservations, two paths, and a mirror of two appliances.
one=nqn.2014-08.org.nvmexpress:uuid:11111111-2222-4333-8444-555555555555
two=${one/1111/2222} nqn=nqn.2026-01.test:first
listeners=(--listen 192.0.2.1:4420 --listen '[2001:db8::1]:4420' --nqn "$nqn")
as() { nvme "${2:-connect}" -t tcp --hostnqn "$1" --hostid "${1##*:}" --reconnect-delay 1 --nr-io-queues 1 "${@:3}" >/dev/null; }
connect() { as "$1" connect -a 192.0.2.1 -s 4420 -n "$nqn" "${@:2}"; }
state_is() { [[ $(<"/sys/class/nvme/$1/state") == "$2" ]]; }
logged() { dmesg | grep -E "$1" >/dev/null; }

# The kernel's request for a module does not find the guest's own.
modprobe -a nvme-tcp raid1 ext4 hmac sha256 sha512
outside skink format --link link0:256M --ram-cache 8M >/dev/null
outside skink volume create v --size 64M
outside start "${listeners[@]}"

for hmac in 0 1 2 3; do nvme gen-dhchap-key --nqn "$one" --hmac "$hmac" >"key$hmac"; done
outside skink host allow "$one" --secret-file key0
fails connect "$one" 2>/dev/null
fails connect "$one" --dhchap-secret "$(<key1)" 2>/dev/null
fails connect "$one" --dhchap-secret "$(<key0)" --dhchap-ctrl-secret "$(<key1)" 2>/dev/null
connect "$one" --dhchap-secret "$(<key0)"
eventually has_disk 1
logged 'authenticated with hash hmac.sha512. dhgroup ffdhe2048'
verify --filename="$(disk 1)" --rw=randwrite --bs=64k --size=4m
nvme disconnect-all
passed one_way_authentication

outside skink host allow "$one" --secret-file key1 --controller-secret-file key2
fails connect "$one" --dhchap-secret "$(<key1)" --dhchap-ctrl-secret "$(<key3)" 2>/dev/null
dmesg --clear
connect "$one" --dhchap-secret "$(<key1)" --dhchap-ctrl-secret "$(<key2)"
eventually has_disk 1
logged 'controller authenticated'
dmesg --clear
outside skink host allow "$one" --secret-file key3
printf %s "$(<key3)" >/sys/class/nvme/nvme0/dhchap_secret
eventually logged 're-authenticating'
verify --filename="$(disk 1)" --rw=randwrite --bs=64k --size=4m
quiet_kernel
outside crash
outside start "${listeners[@]}"
verify --filename="$(disk 1)" --rw=read --bs=64k --size=4m --verify=0
outside skink host allow "$one" --read-only
is_read_only() { [[ $(blockdev --getro "$(disk 1)") == 1 ]]; }
eventually is_read_only
outside skink host deny "$one"
eventually test ! -e /sys/class/nvme/nvme0
passed mutual_authentication_a_new_secret_a_read_only_grant_and_denial

outside skink host allow "$one"
outside skink host allow "$two"
connect "$one"
# nvme-cli makes only one connection to an address.
as "$two" connect -a 2001:db8::1 -s 4420 -n "$nqn"
eventually has_disk 1
head -c 4096 /dev/urandom >/tmp/block
resv() { nvme "resv-$1" "/dev/nvme$2" -n 1 "${@:3}"; }
write_as() { nvme io-passthru "/dev/nvme$1" -n 1 --opcode 1 --write --data-len 4096 --input-file /tmp/block; }
report() { resv report 0 --eds --numd 63 -o json | tr -d '",' | awk -F: -v key="$1" '$1 ~ " " key "$" {print $2 + 0}' | xargs; }
{
  resv register 0 --nrkey 11 --cptpl 3
  resv register 1 --nrkey 22
  resv acquire 0 --crkey 11 --rtype 1
  write_as 0
} &>/dev/null
refused 'Reservation Conflict' write_as 1
refused 'Reservation Conflict' resv acquire 1 --crkey 22 --rtype 1
outside crash
outside start "${listeners[@]}"
sleep 1
eventually state_is nvme0 live
eventually state_is nvme1 live
equal "$(report rtype), $(report rkey), $(report rcsts), $(report ptpls)" '1, 11 22, 1 0, 1'
refused 'Reservation Conflict' write_as 1
resv acquire 1 --crkey 22 --prkey 11 --rtype 2 --racqa 2 >/dev/null
refused 'Reservation Conflict' write_as 0
resv release 1 --crkey 22 --rtype 2 >/dev/null
write_as 0 &>/dev/null
resv release 1 --crkey 22 --rrela 1 >/dev/null
equal "$(report regctl)" 0
nvme disconnect-all
passed reservations_between_two_hosts_and_over_a_kill

as "$one" connect-all -a 192.0.2.1 -s 4420
eventually has_disk 1
equal "$(outside skink status | grep -c "$one")" 2
echo round-robin >/sys/class/nvme-subsystem/nvme-subsys*/iopolicy
dmesg --clear
trap '' PIPE
verify --filename="$(disk 1)" --rw=randwrite --bs=16k --size=16m --verify_backlog=64 --loops=1000 --runtime=16 & load=$!
sleep 4
outside ip address del 2001:db8::1/64 dev guest0
eventually logged 'starting error recovery'
outside ip address add 2001:db8::1/64 dev guest0 nodad
wait "$load"
both_live() { [[ $(cat /sys/class/nvme/nvme*/state | xargs) == 'live live' ]]; }
eventually both_live
nvme disconnect-all
passed multipath_survives_the_loss_of_a_listener

outside crash
outside start "${listeners[@]}"
connect "$one" --reconnect-delay 300
for _ in 1 2; do
  outside crash
  outside start "${listeners[@]}"
done
eventually state_is nvme0 connecting
as "$one" connect -a 2001:db8::1 -s 4420 -n "$nqn"
state_is nvme1 live
fails logged 'Duplicate cntlid'
nvme disconnect-all
passed a_new_path_joins_one_that_was_lost_before_restarts

# As in docs/guide.md.
# shellcheck disable=SC2016  # They are expanded outside.
outside eval 'others=$appliance store=second'
outside skink format --link link1:256M --ram-cache 8M >/dev/null
outside skink volume create v --size 64M
outside skink host allow "$one"
second=(--listen 192.0.2.1:4421 --nqn "${nqn/first/second}")
outside start "${second[@]}"
connect "$one" --ctrl-loss-tmo -1
as "$one" connect -a 192.0.2.1 -s 4421 -n "${nqn/first/second}" --ctrl-loss-tmo -1
echo 1 | tee /sys/class/nvme/nvme*/fast_io_fail_tmo >/dev/null
has_both() { legs=(/dev/nvme?n1) && ((${#legs[@]} == 2)); }
eventually has_both
mdadm --create /dev/md0 --quiet --run --level 1 --raid-devices 2 --bitmap internal "${legs[@]}"
mkfs.ext4 -q /dev/md0
mdadm --wait /dev/md0 || true
mkdir /tmp/mirror && mount /dev/md0 /tmp/mirror
verify --filename=/tmp/mirror/live --rw=randwrite --bs=16k --size=8m --verify_backlog=64 --loops=1000 --runtime=6 & load=$!
sleep 3
outside crash
wait "$load"
head -c 4M /dev/urandom | tee /tmp/mirror/meanwhile | md5sum >/tmp/sum
sync /tmp/mirror/meanwhile
grep -q '\[U_\]' /proc/mdstat
outside start "${second[@]}"
eventually both_live
mdadm /dev/md0 --quiet --remove failed --re-add "${legs[1]}"
eventually grep -q '\[UU\]' /proc/mdstat
umount /tmp/mirror
# shellcheck disable=SC2016
outside eval 'kill -9 $others'
echo 3 >/proc/sys/vm/drop_caches
mount /dev/md0 /tmp/mirror
md5sum </tmp/mirror/meanwhile | cmp - /tmp/sum
passed an_mdadm_mirror_survives_each_appliance_in_turn
