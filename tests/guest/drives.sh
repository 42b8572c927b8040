#!/bin/bash
# Skink's own drivers on emulated drives, with the appliance inside the guest.
plain=0000:00:10.0 faulty=0000:00:11.0 pluggable=0000:01:00.0 sata=0000:00:1f.2
nqn=nqn.2014-08.org.nvmexpress:uuid:99999999-2222-4333-8444-555555555555
host=nqn.2014-08.org.nvmexpress:uuid:11111111-2222-4333-8444-555555555555
cp "${binary:?}" /tmp/skink
export SKINK_DIR=/tmp/store

skink() { /tmp/skink "$@"; }
says() { skink "${@:2}" >/tmp/said 2>&1 && grep -Eq "$1" /tmp/said; }
expect() { says "$@" || { echo "expected '$1', got: $(</tmp/said)" && false; }; }
fresh() { rm -rf "$SKINK_DIR" && skink format --force --ram-cache 4M "$@" 2>/dev/null && skink volume create v --size 1G; }
holds() { skink read v --offset "$1" --length 4M | cmp - /tmp/pattern; }
# The kernel's name for a drive, from `doctor`.
path_of() { skink --dir /tmp/nothing doctor | awk -v name="$1" '$1 == name {print $2; found = 1} END {exit !found}'; }
has_path() { path_of "$1" >/dev/null && [[ -b $(path_of "$1") ]]; }
exported() { local found; found=$(grep -l '^Skink' /sys/block/nvme*n1/device/model 2>/dev/null | grep -Ev 'nvme[0-9]+c') && echo "/dev/$(basename "${found%/device/model}")"; }
is_exported() { exported >/dev/null && [[ -b $(exported) ]]; }

serve() {
  : >/tmp/ready
  /tmp/skink serve --nqn "$nqn" "$@" >/tmp/ready 2>>"${shared:?}/appliance.log" &
  appliance=$!
  eventually grep -q '^nvme connect' /tmp/ready
}

connect() {
  nvme connect -t tcp -a 127.0.0.1 -s 4420 -n "$nqn" --hostnqn "$host" --hostid "${host##*:}" --reconnect-delay 1 --keep-alive-tmo 60
  eventually is_exported
}

finish() {
  nvme disconnect -n "$nqn" >/dev/null
  kill -TERM "$appliance"
  wait "$appliance"
}

head -c 4M /dev/urandom >/tmp/pattern
modprobe -a nvme-tcp ext4 i2c_i801
dmesg --clear

refused "not bound to VFIO; run .sudo skink device bind $plain" skink format --link "nvme:$plain"
refused 'not an NVMe or AHCI controller' skink device bind 0000:00:00.0
refused "name it as ahci:$sata/PORT" skink format --link "nvme:$sata"
refused 'shares IOMMU group .* with 0000:00:1f.3' skink device bind "$sata"
expect 'shares IOMMU group' doctor
# The remedy that it gives must work.
remedy=$(cut -d'`' -f2 /tmp/refusal)
bash -c "${remedy/sudo /}" >/dev/null
skink device bind "$plain" "$faulty" "nvme:$pluggable" "$sata" 2>/dev/null
expect "$sata +ahci +vfio-pci +yes" doctor
equal "$(<"/sys/bus/pci/devices/$plain/power/control")" on
refused 'it has no namespace 3; it has 1, 2' skink format --link "nvme:$plain/3"
refused 'no drive answers on that port' skink format --link "ahci:$sata/5"
passed binding_and_its_refusals

SKINK_NVME="$plain/1 $plain/2 $pluggable/1" SKINK_AHCI="$sata/0 $sata/3" run_ignored "${contract:?}" contract::
equal "$(outside od -An -tx8 -N8 -j $(((3 << 40) - 4096)) huge.img | xargs)" 000000002fffffff
quiet_kernel
passed the_contract

chmod 755 /tmp/skink
as_user() { setpriv --reuid 65534 --regid 65534 --clear-groups /tmp/skink --dir /tmp/theirs "$@"; }
theirs=(format --force --link "nvme:$pluggable")
refused "belongs to another user; run .sudo skink device bind $pluggable --user" as_user "${theirs[@]}"
refused 'only root' as_user device bind "$pluggable"
skink device bind "$pluggable" --user 65534 2>/dev/null
prlimit --memlock=8388608 --pid $$
refused 'memlock limit is 8192 KiB; run .sudo prlimit --memlock=unlimited' as_user "${theirs[@]}"
refused 'memlock limit is' as_user format --link "nvme:$pluggable"
as_user doctor | grep 'the memlock limit is 8 MiB' >/dev/null
prlimit --memlock=unlimited --pid $$
as_user "${theirs[@]}" 2>/dev/null
quiet_kernel RLIMIT_MEMLOCK
passed a_user_needs_the_group_and_memlock

# Every role, and every kind of device in one store.
truncate -s 160M "$shared/file.img"
loop=$(modprobe loop && losetup --find --show "$shared/file.img")
fresh --link "nvme:$plain,ahci:$sata/0" --link "nvme:$plain/2+$loop" --meta "ahci:$sata/1" --cache "nvme:$pluggable"
expect '^note: huge pages.*echo [0-9]+ . sudo tee' doctor
bash -c "$(grep 'huge pages are' /tmp/said | cut -d'`' -f2 | sed 's/sudo //')" >/dev/null
serve
expect 'on huge pages' status
expect "nvme:$plain/2 +QEMU NVMe Ctrl +plain +active +[0-9]+ °C" status
refused 'in use by a running process' skink device unbind "$plain"
refused 'in use by another process' skink --dir /tmp/other format --force --link "nvme:$plain"
connect
load=(--filename="$(exported)" --rw=randwrite --bsrange=4k-512k --size=96m --randseed=1)
verify "${load[@]}"
verify --filename="$(exported)" --rw=randwrite --bs=64k --offset=100m --size=32m --verify_backlog=64 --loops=1000 --runtime=12 & busy=$!
for cores in 0 0-1; do
  sleep 2
  kill -9 "$appliance"
  wait "$appliance" 2>/dev/null || true
  serve --cores "$cores"
done
wait "$busy"
verify "${load[@]}" --verify_only
expect '"unsafe_shutdowns": 2' status --json
expect '^health +good' status
quiet_kernel 'starting error recovery|no usable path|nvme_ns_head_submit_bio|failed to (connect socket|send request)|failed nvme_keep_alive|receive failed'
passed serve_connect_fio_kill_and_recover

stored() { outside du -m sectors.img | cut -f1; }
has_shrunk() { (($(stored) < before - 40)); }
before=$(stored)
blkdiscard -f "$(exported)" 2>/dev/null
eventually has_shrunk
finish
skink check 2>/dev/null >&2
losetup --detach "$loop"
passed freed_segments_are_deallocated

fresh --link "nvme:$plain/2,ahci:$sata/0"
skink write v --offset 0 </tmp/pattern
skink device unbind "$plain" "$sata" 2>/dev/null
modprobe sd_mod
eventually has_path "nvme:$plain/2"
eventually has_path "ahci:$sata/0"
eventually has_path "ahci:$sata/1"
modprobe virtio_blk
eventually test -b /dev/vda
truncate -s 16M /dev/shm/loop.img
loop=$(losetup --find --show /dev/shm/loop.img)
SKINK_LOOP=$loop SKINK_LOOP_IMAGE=/dev/shm/loop.img SKINK_VIRTIO=/dev/vda \
  SKINK_SSD=$(path_of "nvme:$plain/2") SKINK_DISK=$(path_of "ahci:$sata/0") run_ignored "$contract" file::
losetup --detach "$loop"
passed the_kernels_block_devices

# A drive that is only not bound must not pass for a lost side of its mirror.
refused 'not bound to VFIO' skink status
refused 'problems mended' skink doctor
skink import "$(path_of "ahci:$sata/0")" "$(path_of "nvme:$plain/2")" 2>/dev/null
holds 0
skink write v --offset 8M </tmp/pattern
mkdir /tmp/mounted
modprobe nvmet
mount -t configfs configfs /sys/kernel/config
export=/sys/kernel/config/nvmet/subsystems/other/namespaces/1
for drive in "nvme:$plain" "ahci:$sata/1"; do
  path=$(path_of "$drive")
  mkfs.ext4 -qF "$path" >/dev/null
  mount "$path" /tmp/mounted
  refused "$path is mounted on /tmp/mounted" skink device bind "$drive"
  umount /tmp/mounted
  exec 3<"$path"
  refused "$path is in use by process" skink device bind "$drive"
  exec 3<&-
  mkdir -p "$export"
  echo -n "$path" >"$export/device_path"
  refused "$path is exported by" skink device bind "$drive"
  rmdir "$export"
  mkswap -q "$path" 2>/dev/null
  swapon "$path"
  refused "$path is in use: mounted, or part of swap" skink device bind "$drive"
  swapoff "$path"
done
expect "is now ahci:$sata/1" device bind "$plain" "$sata"
skink import "nvme:$plain/2" "ahci:$sata/0" 2>/dev/null
holds 0
holds 8M
expect '^health +good' status
equal "$("${examples:?}/local" "$SKINK_DIR" && "$examples/local" "$SKINK_DIR")" $'run 1\nrun 2'
passed a_store_moves_between_vfio_and_io_uring

for drive in "nvme:$faulty" "ahci:$sata/2"; do
  fresh --link "$drive,nvme:$plain"
  serve --cores 0
  connect
  verify --filename="$(exported)" --rw=write --bs=128k --size=24m
  skink scrub >/dev/null 2>&1
  expect '^repaired' status
  verify --filename="$(exported)" --rw=randwrite --bsrange=4k-256k --size=64m
  expect 'segments given up for dead sectors: 2' status
  fails says stale status
  finish
done
passed a_mirror_carries_on_through_errors

fresh --link "nvme:$pluggable,ahci:$sata/0"
serve
connect
load=(--filename="$(exported)" --rw=randwrite --bs=32k --size=32m)
verify "${load[@]}" --verify_backlog=64 --loops=1000 --runtime=10 & busy=$!
sleep 3
outside monitor device_del plugged
eventually test ! -e "/sys/bus/pci/devices/$pluggable"
wait "$busy"
expect "degraded: nvme:$pluggable of link 0 is stale" status
outside monitor drive_add 0 if=none,format=raw,id=again,file=pluggable.img
outside monitor device_add nvme,id=replugged,bus=bay,drive=again,serial=pluggable
# Taking it from Linux's driver while that is still probing would test Linux.
eventually has_path "nvme:$pluggable"
expect "is bound" device bind "$pluggable"
skink device replace "nvme:$pluggable" 2>/dev/null
expect '^health +good' status
verify "${load[@]}"
finish
skink check 2>/dev/null >&2
passed a_mirror_carries_on_through_an_unplugging

fresh --link "ahci:$sata/0,ahci:$sata/1" --link "nvme:$plain,nvme:$pluggable" --meta "nvme:$plain/2" --power-saving
serve --cores 0
skink bench --volume v --overwrite --pattern write --block-size 1M --depth 4 --amount 170M >/dev/null 2>&1
skink write v --offset 200M </tmp/pattern
eventually says "ahci:$sata/1 .* standby" status
skink read v --offset 8M --length 4M >/dev/null
expect "ahci:$sata/0 .* active" status
expect "ahci:$sata/1 .* standby" status
skink scrub >/dev/null 2>&1
holds 200M
finish
passed the_second_side_of_the_body_spins_down
dmesg | fails grep 'DMAR.*fault'
