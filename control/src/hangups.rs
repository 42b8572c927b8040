//! SIGHUP, which comes from a terminal that has closed, or from a tool that rotates logs.

use nix::sys::signal::{SigSet, SigmaskHow, Signal};

/// Makes this process log it and carry on. Call it before any other thread starts.
pub fn outlive() -> anyhow::Result<()> {
    let hangup = SigSet::from(Signal::SIGHUP);
    hangup.thread_block()?;
    // The thread must take no other signal, whichever of them this one blocks later.
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
    let thread = std::thread::Builder::new().name("hangups".into()).spawn(move || {
        while hangup.wait().is_ok() {
            tracing::info!("got SIGHUP, and carried on; nothing was reloaded. SIGTERM stops it");
        }
    });
    mask.thread_set_mask()?;
    Ok(thread.map(drop)?)
}
