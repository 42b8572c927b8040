#!/bin/bash
# Linux as the host: discovery, block I/O, file systems, resets, and the appliance's death.
host=nqn.2014-08.org.nvmexpress:uuid:11111111-2222-4333-8444-555555555555
identity=(--hostnqn "$host" --hostid "${host##*:}")
nqn=nqn.2014-08.org.nvmexpress:uuid:99999999-2222-4333-8444-555555555555
target=(-t tcp -a 192.0.2.1 -s 4420 "${identity[@]}")

lacks_disk() { ! has_disk "$1"; }
has_size() { [[ $(blockdev --getsize64 "$(disk "$1")") == "$2" ]]; }
is_live() { [[ $(</sys/class/nvme/nvme0/state) == live ]]; }
used() { outside skink volume list --json | awk -v name="\"$1\"," '$1 == "\"name\":" {ours = $2 == name} ours && $1 == "\"used\":" {print $2 + 0}'; }
smart() { nvme smart-log /dev/nvme0 -o json | tr -d '",' | awk -F: -v key="$1" '$1 ~ " " key "$" {print $2 + 0}'; }

refused 'no IOMMU covers.*intel_iommu=on' "${binary:?}" device bind 0000:00:1f.2
refused 'no IOMMU covers.*intel_iommu=on' "$binary" --dir /tmp/store format --link ahci:0000:00:1f.2/0
"$binary" doctor | grep 'there is no IOMMU' >/dev/null
passed the_drivers_say_that_they_need_an_iommu

modprobe -a nvme-tcp ext4 xfs
outside skink format --link link0:256M --link link1:256M --ram-cache 8M >/dev/null
outside skink volume create raw --size 64M
outside skink volume create sectors --size 1G --block-size 512
outside start --nqn "$nqn"
dmesg --clear

fails nvme connect "${target[@]}" -n "$nqn" 2>/dev/null
nvme discover "${target[@]}" >/tmp/offered || true
fails grep -q "$nqn" /tmp/offered
quiet_kernel 'not allowed|failed to connect queue'
passed a_host_that_is_not_on_the_list_stays_out

outside skink host allow "$host"
nvme discover "${target[@]}" | grep "$nqn" >/dev/null
nvme connect-all "${target[@]}"
eventually has_disk 1
eventually has_disk 2
name=$(basename "$(disk 2)")
equal "$(cat "/sys/block/$name/queue/"{logical_block_size,physical_block_size,max_hw_sectors_kb,write_cache,fua} | xargs)" '512 4096 1024 write back 1'
nvme list | grep Skink >/dev/null
verify --filename="$(disk 1)" --rw=randwrite --bsrange=4k-1m --size=48m
nvme disconnect-all
quiet_kernel
passed discover_connect_all_and_fio

nvme connect -t tcp -a 2001:db8::1 -s 4420 "${identity[@]}" -n "$nqn" --hdr-digest --data-digest --reconnect-delay 1
eventually has_disk 1
eventually has_disk 2
verify --filename="$(disk 2)" --rw=randwrite --bsrange=512-40k --blockalign=512 --size=16m --serialize_overlap=1
head -c 1M /dev/urandom >/tmp/pattern
cp /tmp/pattern pattern
dd if=/tmp/pattern of="$(disk 1)" bs=1M seek=3 oflag=direct,dsync status=none
outside eval 'skink read raw --offset 3M --length 1M | cmp - pattern'
nvme compare "$(disk 1)" -s 768 -c 255 -z 1048576 -d /tmp/pattern >/dev/null 2>&1
fails nvme compare "$(disk 1)" -s 769 -c 255 -z 1048576 -d /tmp/pattern 2>/dev/null
blkdiscard -f --zeroout --offset 3M --length 1M "$(disk 1)" 2>/dev/null
dd if="$(disk 1)" bs=1M skip=3 count=1 iflag=direct status=none | cmp - <(head -c 1M /dev/zero)
nvme error-log /dev/nvme0 -e 1 | grep 'Compare Failure' >/dev/null
writes=$(smart host_write_commands)
dd if=/dev/zero of="$(disk 1)" bs=4k count=10 oflag=direct status=none
equal "$(smart host_write_commands)" "$((writes + 10))"
equal "$(smart temperature) $(smart critical_warning)" '303 0'
quiet_kernel
passed ipv6_digests_sectors_compare_and_smart

outside skink volume create files --size 320M
eventually has_disk 3
outside skink volume resize files --size 400M
eventually has_size 3 $((400 << 20))
outside skink volume delete raw
eventually lacks_disk 1
quiet_kernel
passed volumes_come_grow_and_go

outside skink volume create a --size 16M
outside skink volume create b --size 16M
outside skink volume set a --keep-versions 3
SKINK_DEVICE=/dev/ng0n2 run_ignored "${suite:?}"
outside skink volume create accounts --size 1M
"${examples:?}/transfer" /dev/ng0n2 accounts >/dev/null
equal "$(outside "$examples/transfer" 127.0.0.1:4420 accounts)" 'the balances are now [-20, 20]'
"$examples/pipeline" | grep '^merged: .0, 1, 2, .* 63.$' >/dev/null
outside skink program load echo "${echo:?}" >/dev/null
for length in 0 5 4093 524288; do
  head -c "$length" /dev/urandom >/tmp/input
  "$examples/call" /dev/ng0n2 echo </tmp/input >/tmp/output
  cmp /tmp/input /tmp/output
done
quiet_kernel
passed transactions_and_programs_through_the_kernel

outside eval 'skink write a --offset 0 <pattern'
outside skink snapshot create a@then --export
outside eval 'echo changed | skink write a --offset 0'
nsid=$(outside skink snapshot list | awk '$1 == "a@then" {print $NF}')
eventually has_disk "$nsid"
equal "$(blockdev --getro "$(disk "$nsid")")" 1
cmp -n 1M "$(disk "$nsid")" /tmp/pattern
fails nvme write "$(disk "$nsid")" -s 0 -c 0 -z 4096 -d /tmp/pattern 2>/dev/null
outside skink snapshot delete a@then
eventually lacks_disk "$nsid"
quiet_kernel
passed an_exported_snapshot_is_read_only

mkdir -p /tmp/ext4 /tmp/xfs
mkfs.ext4 -q "$(disk 3)"
mount "$(disk 3)" /tmp/ext4
mkfs.xfs -qf "$(disk 2)"
mount "$(disk 2)" /tmp/xfs
for entry in ext4:files xfs:sectors; do
  mount=/tmp/${entry%:*} volume=${entry#*:}
  verify --filename="$mount/big" --rw=write --bs=256k --size=40m --end_fsync=1
  before=$(used "$volume")
  rm "$mount/big"
  sync -f "$mount"
  sleep 1
  sync -f "$mount"
  fstrim "$mount"
  (($(used "$volume") <= before - (36 << 20)))
done
quiet_kernel
passed ext4_xfs_and_fstrim

# Writes numbered files until told to stop, syncing some and keeping each one's checksum elsewhere.
churn() {
  local count=0
  until [[ -f /tmp/stop ]]; do
    count=$((count + 1))
    { echo "$count" && cat /tmp/pattern; } | tee "$1/$((count % 40))" | md5sum | sed "s|-|$1/$((count % 40))|" >"/tmp/sums/$2.$((count % 40))"
    ((count % 3)) || sync "$1/$((count % 40))"
  done
}
mkdir /tmp/sums
# Linux may send on the socket from the process that submits, which gets SIGPIPE if the appliance has died.
trap '' PIPE
churn /tmp/ext4 ext4 & first=$!
churn /tmp/xfs xfs & second=$!
verify --filename=/tmp/ext4/live --rw=randwrite --bs=16k --size=16m --verify_backlog=64 --loops=1000 --runtime=25 & third=$!
sleep 4
nvme reset /dev/nvme0
eventually is_live
sleep 2
quiet_kernel 'resetting controller|no usable path|nvme_ns_head_submit_bio'
passed controller_reset_under_load

for cores in 0 '' ''; do
  outside crash
  outside start --nqn "$nqn" ${cores:+--cores "$cores"}
  sleep 2
  eventually is_live
  sleep 3
done
touch /tmp/stop
wait "$first"
wait "$second"
wait "$third"
trap - PIPE
umount /tmp/ext4 /tmp/xfs
echo 3 >/proc/sys/vm/drop_caches
e2fsck -fn "$(disk 3)" >/tmp/fsck.log 2>&1 || { cat /tmp/fsck.log && false; }
xfs_repair -n "$(disk 2)" >/tmp/fsck.log 2>&1 || { cat /tmp/fsck.log && false; }
mount "$(disk 3)" /tmp/ext4
mount "$(disk 2)" /tmp/xfs
cat /tmp/sums/* | md5sum --check --quiet
umount /tmp/ext4 /tmp/xfs
equal "$(smart unsafe_shutdowns)" 3
quiet_kernel 'starting error recovery|no usable path|nvme_ns_head_submit_bio|failed to (connect socket|send request)|failed nvme_keep_alive|receive failed'
passed killed_under_mounted_busy_file_systems

nvme disconnect-all
outside stop
outside skink check
quiet_kernel
passed clean_shutdown
