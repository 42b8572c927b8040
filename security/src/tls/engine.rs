//! One TLS connection, as bytes in and out of memory.

use std::ffi::{CStr, c_int};
use std::io;
use std::ptr::{null, null_mut};

use super::identity::{FindKey, Names, Psk, offered};
use super::library::{Api, Object, api};
use crate::hash::Hash;

const TLS_1_3: c_int = 0x304;
const SET_MIN_VERSION: c_int = 123;
const PRE_SHARED_KEY: u32 = 41;
const UNKNOWN_PSK_IDENTITY: c_int = 115;
const WANT_READ: c_int = 2;
const CLOSED: c_int = 6;

/// What the callbacks of a handshake work on.
pub(super) struct Handshake<'a> {
    /// For a server.
    pub find: Option<FindKey<'a>>,
    pub chosen: Option<(Psk, Names)>,
}

pub(super) struct Engine {
    api: &'static Api,
    ssl: Object,
}

// SAFETY: OpenSSL lets any one thread at a time use a connection, and every use takes `&mut self`.
unsafe impl Send for Engine {}

/// The name and the number of the cipher suite that goes with a hash.
fn suite(hash: Hash) -> (&'static CStr, [u8; 2]) {
    match hash {
        Hash::Sha256 => (c"TLS_AES_128_GCM_SHA256", [0x13, 1]),
        _ => (c"TLS_AES_256_GCM_SHA384", [0x13, 2]),
    }
}

/// Runs a callback's work, if a handshake is under way. Returns 1 if that succeeds.
fn callback(ssl: Object, work: impl FnOnce(&Api, &mut Handshake<'_>) -> Option<()>) -> c_int {
    let Ok(api) = api() else { return 0 };
    // SAFETY: the slot is null, or `shake` has put there what it holds exclusively until it returns.
    let handshake = unsafe { (api.SSL_get_ex_data)(ssl, 0).cast::<Handshake<'_>>().as_mut() };
    handshake.and_then(|handshake| work(api, handshake)).is_some().into()
}

fn session(api: &Api, ssl: Object, psk: &Psk) -> Option<Object> {
    // SAFETY: `ssl` is in a callback, the session is used only if it was made, and the key is copied.
    unsafe {
        let session = Some((api.SSL_SESSION_new)()).filter(|it| !it.is_null())?;
        let cipher = (api.SSL_CIPHER_find)(ssl, suite(psk.hash).1.as_ptr());
        if !cipher.is_null()
            && (api.SSL_SESSION_set_cipher)(session, cipher) == 1
            && (api.SSL_SESSION_set_protocol_version)(session, TLS_1_3) == 1
            && (api.SSL_SESSION_set1_master_key)(session, psk.key.as_ptr(), psk.key.len()) == 1
        {
            return Some(session);
        }
        (api.SSL_SESSION_free)(session);
    }
    None
}

/// OpenSSL chooses the cipher before it asks for a key, so the key has to be chosen before that.
extern "C" fn on_hello(ssl: Object, alert: *mut c_int, _: Object) -> c_int {
    // SAFETY: OpenSSL passes a place for it.
    unsafe { *alert = UNKNOWN_PSK_IDENTITY };
    callback(ssl, |api, handshake| {
        let (mut start, mut length, find) = (null(), 0, handshake.find?);
        // SAFETY: if it succeeds, it has given bytes that last as long as this callback.
        let extension = unsafe {
            ((api.SSL_client_hello_get0_ext)(ssl, PRE_SHARED_KEY, &mut start, &mut length) == 1
                && length > 0)
                .then(|| std::slice::from_raw_parts(start, length))?
        };
        handshake.chosen = offered(extension).find_map(|identity| Psk::named(identity, find));
        let (name, _) = suite(handshake.chosen.as_ref()?.0.hash);
        // SAFETY: `ssl` is in a callback, and the name is a C string.
        (unsafe { (api.SSL_set_ciphersuites)(ssl, name.as_ptr()) } == 1).then_some(())
    })
}

extern "C" fn find_session(
    ssl: Object,
    identity: *const u8,
    length: usize,
    out: *mut Object,
) -> c_int {
    callback(ssl, |api, handshake| {
        let (psk, _) = handshake.chosen.as_ref()?;
        // SAFETY: OpenSSL passes so many bytes, and a place for a session, which it then owns.
        unsafe {
            let is_chosen =
                length > 0 && std::slice::from_raw_parts(identity, length) == psk.identity;
            *out = if is_chosen { session(api, ssl, psk)? } else { null_mut() };
        }
        Some(())
    })
}

extern "C" fn use_session(
    ssl: Object,
    _: Object,
    identity: *mut *const u8,
    length: *mut usize,
    out: *mut Object,
) -> c_int {
    callback(ssl, |api, handshake| {
        let (psk, _) = handshake.chosen.as_ref()?;
        let session = session(api, ssl, psk)?;
        // SAFETY: OpenSSL passes the three places, owns the session, and copies the identity at once.
        unsafe {
            (*identity, *length, *out) = (psk.identity.as_ptr(), psk.identity.len(), session)
        };
        Some(())
    })
}

fn capped(length: usize) -> c_int {
    length.try_into().unwrap_or(c_int::MAX)
}

impl Engine {
    /// A client gives the hash of its key.
    pub fn new(hash: Option<Hash>) -> io::Result<Self> {
        let (api, failed) = (api()?, || io::Error::other("OpenSSL cannot set up TLS 1.3"));
        // SAFETY: each object is used only if it was made. The connection counts a reference to its
        // context, and owns its two buffers.
        unsafe {
            let context = Some((api.SSL_CTX_new)((api.TLS_method)())).filter(|it| !it.is_null());
            let context = context.ok_or_else(failed)?;
            (api.SSL_CTX_set_client_hello_cb)(context, on_hello, null_mut());
            (api.SSL_CTX_set_psk_find_session_callback)(context, find_session);
            (api.SSL_CTX_set_psk_use_session_callback)(context, use_session);
            let is_set = (api.SSL_CTX_set_num_tickets)(context, 0) == 1
                && (api.SSL_CTX_ctrl)(context, SET_MIN_VERSION, TLS_1_3.into(), null_mut()) == 1;
            let ssl = Some((api.SSL_new)(context)).filter(|it| !it.is_null());
            (api.SSL_CTX_free)(context);
            let engine = Self { api, ssl: ssl.ok_or_else(failed)? };
            let buffers = [(); 2].map(|()| (api.BIO_new)((api.BIO_s_mem)()));
            (api.SSL_set_bio)(engine.ssl, buffers[0], buffers[1]);
            let takes = |hash| (api.SSL_set_ciphersuites)(engine.ssl, suite(hash).0.as_ptr()) == 1;
            let is_whole = is_set && !buffers.contains(&null_mut()) && hash.is_none_or(takes);
            is_whole.then_some(engine).ok_or_else(failed)
        }
    }

    /// Makes a call that returns a count. `None` if it needs more from the other side.
    fn call(&mut self, call: impl FnOnce(&Api, Object) -> c_int) -> io::Result<Option<usize>> {
        let api = self.api;
        // SAFETY: the connection is alive, and a reason is null or a static C string.
        unsafe {
            (api.ERR_clear_error)();
            let result = call(api, self.ssl);
            if result > 0 {
                return Ok(Some(result as usize));
            }
            let reason = match (api.SSL_get_error)(self.ssl, result) {
                WANT_READ => return Ok(None),
                CLOSED => return Err(io::ErrorKind::UnexpectedEof.into()),
                _ => (api.ERR_reason_error_string)((api.ERR_get_error)()),
            };
            let reason = if reason.is_null() { c"no reason given" } else { CStr::from_ptr(reason) };
            Err(io::Error::new(io::ErrorKind::InvalidData, reason.to_string_lossy()))
        }
    }

    /// Takes the handshake as far as it can go. Returns whether it is over.
    pub fn shake(&mut self, handshake: &mut Handshake<'_>) -> io::Result<bool> {
        let step =
            if handshake.find.is_some() { self.api.SSL_accept } else { self.api.SSL_connect };
        // SAFETY: the callbacks run only within the step, and the pointer is gone after it.
        let done = self.call(|api, ssl| unsafe {
            (api.SSL_set_ex_data)(ssl, 0, std::ptr::from_mut(handshake).cast());
            let result = step(ssl);
            (api.SSL_set_ex_data)(ssl, 0, null_mut());
            result
        })?;
        // SAFETY: the connection is alive.
        match (done, unsafe { (self.api.SSL_session_reused)(self.ssl) }) {
            (Some(_), 0) => Err(io::Error::other("the other side did not use the key")),
            _ => Ok(done.is_some()),
        }
    }

    /// `None` if it needs more from the other side.
    pub fn decrypt(&mut self, into: &mut [u8]) -> io::Result<Option<usize>> {
        // SAFETY: it writes no more than the length.
        self.call(|api, ssl| unsafe { (api.SSL_read)(ssl, into.as_mut_ptr(), capped(into.len())) })
    }

    /// Takes all of `data`, which is neither empty nor huge.
    pub fn encrypt(&mut self, data: &[u8]) -> io::Result<()> {
        // SAFETY: it reads no more than the length.
        let taken = self
            .call(|api, ssl| unsafe { (api.SSL_write)(ssl, data.as_ptr(), capped(data.len())) })?;
        (taken == Some(data.len())).then_some(()).ok_or(io::ErrorKind::WriteZero.into())
    }

    /// Takes what the other side has sent.
    pub fn feed(&mut self, bytes: &[u8]) -> io::Result<()> {
        let (api, length) = (self.api, capped(bytes.len()));
        // SAFETY: the connection has this buffer, which reads no more than the length.
        let taken =
            unsafe { (api.BIO_write)((api.SSL_get_rbio)(self.ssl), bytes.as_ptr(), length) };
        (taken as usize == bytes.len()).then_some(()).ok_or(io::ErrorKind::OutOfMemory.into())
    }

    /// Replaces `bytes` with what is to be sent.
    pub fn drain(&mut self, bytes: &mut Vec<u8>) {
        // SAFETY: the connection has this buffer, which writes no more than the length.
        let count = unsafe {
            let buffer = (self.api.SSL_get_wbio)(self.ssl);
            bytes.resize((self.api.BIO_ctrl_pending)(buffer), 0);
            (self.api.BIO_read)(buffer, bytes.as_mut_ptr(), capped(bytes.len()))
        };
        bytes.truncate(count.max(0) as usize);
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        // SAFETY: it is ours alone, and is not used again.
        unsafe { (self.api.SSL_free)(self.ssl) };
    }
}
