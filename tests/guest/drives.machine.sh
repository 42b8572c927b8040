#!/bin/bash
# The machine for drives.sh: an IOMMU, three NVMe controllers, four SATA disks and a virtio disk.
# shellcheck disable=SC2034,SC2054  # `run` uses the array, and QEMU's arguments have commas.

# The faulty drives cannot read at 10 MiB, nor write at 60 MiB.
printf '[inject-error]\nevent = "%s_aio"\niotype = "%s"\nerrno = "5"\nsector = "%s"\n' \
  read read 20480 write write 122880 >faults
truncate -s 160M sectors.img blocks.img faulty-nvme.img pluggable.img first.img second.img faulty-sata.img
truncate -s 16M virtual.img
truncate -s 3T huge.img
mkfifo monitor.in monitor.out

machine=(-device intel-iommu,intremap=on,caching-mode=on -monitor pipe:monitor)
for name in sectors blocks faulty-nvme pluggable first second faulty-sata huge virtual; do
  file=$name.img
  [[ $name != faulty-* ]] || file=blkdebug:faults:$file
  machine+=(-drive "if=none,format=raw,id=$name,file=$file,discard=unmap,werror=report,rerror=report")
done
machine+=(
  -device nvme,id=plain,serial=plain,addr=10.0,mdts=4
  -device nvme-ns,bus=plain,drive=sectors,nsid=1
  -device nvme-ns,bus=plain,drive=blocks,nsid=2,logical_block_size=4096,physical_block_size=4096
  -device nvme,drive=faulty-nvme,serial=faulty,addr=11.0
  -device pcie-root-port,id=bay,chassis=1,addr=12.0
  -device nvme,id=plugged,bus=bay,drive=pluggable,serial=pluggable
  -device ide-hd,drive=first,bus=ide.0,serial=first,rotation_rate=7200
  -device ide-hd,drive=second,bus=ide.1,serial=second,rotation_rate=7200
  -device ide-hd,drive=faulty-sata,bus=ide.2,serial=faulty,rotation_rate=7200
  -device ide-hd,drive=huge,bus=ide.3,serial=huge,rotation_rate=1
  -device virtio-blk-pci,drive=virtual,addr=13.0
)

monitor() { echo "$*" >monitor.in; }
