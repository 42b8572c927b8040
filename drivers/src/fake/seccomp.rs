//! A kernel that refuses a system call, as a container's does.

use std::io;

use nix::libc::{self, c_long, c_ulong, sock_filter, sock_fprog};

use crate::Errno;

/// Makes `call` fail for good: in this thread, and in the threads and processes that it starts.
pub fn forbid(call: c_long, errno: Errno) -> io::Result<()> {
    let step = |code: u32, k, jf| sock_filter { code: code as u16, jt: 0, jf, k };
    let mut steps = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, call as u32, 1),
        step(libc::BPF_RET | libc::BPF_K, libc::SECCOMP_RET_ERRNO | errno as u32, 0),
        step(libc::BPF_RET | libc::BPF_K, libc::SECCOMP_RET_ALLOW, 0),
    ];
    let program = sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    let [yes, unused, mode] = [1, 0, c_ulong::from(libc::SECCOMP_MODE_FILTER)];
    // SAFETY: the first call takes numbers, and the second copies the program.
    unsafe {
        Errno::result(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, yes, unused, unused, unused))?;
        Errno::result(libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const program))?;
    }
    Ok(())
}
