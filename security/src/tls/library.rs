//! The system's OpenSSL 3, loaded when it is first needed. So Skink builds without it, and gets its
//! security updates without a new build.

use std::ffi::{c_char, c_int, c_long, c_ulong, c_void};
use std::io;
use std::sync::OnceLock;

use libloading::Library;

/// One of OpenSSL's objects.
pub(super) type Object = *mut c_void;
type OnHello = extern "C" fn(Object, *mut c_int, Object) -> c_int;
type FindSession = extern "C" fn(Object, *const u8, usize, *mut Object) -> c_int;
type UseSession = extern "C" fn(Object, Object, *mut *const u8, *mut usize, *mut Object) -> c_int;

macro_rules! functions {
    ($($name:ident($($argument:ty),*) $(-> $result:ty)?;)*) => {
        #[allow(non_snake_case, reason = "they are OpenSSL's names")]
        pub(super) struct Api {
            $(pub $name: unsafe extern "C" fn($($argument),*) $(-> $result)?,)*
        }

        fn resolve(library: &'static Library) -> Result<Api, libloading::Error> {
            // SAFETY: these are the signatures in OpenSSL 3's headers, and it is never unloaded.
            unsafe { Ok(Api { $($name: *library.get(stringify!($name))?,)* }) }
        }
    };
}

functions! {
    OPENSSL_init_ssl(u64, Object) -> c_int;
    TLS_method() -> Object;
    SSL_CTX_new(Object) -> Object;
    SSL_CTX_free(Object);
    SSL_CTX_ctrl(Object, c_int, c_long, Object) -> c_long;
    SSL_CTX_set_num_tickets(Object, usize) -> c_int;
    SSL_CTX_set_client_hello_cb(Object, OnHello, Object);
    SSL_CTX_set_psk_find_session_callback(Object, FindSession);
    SSL_CTX_set_psk_use_session_callback(Object, UseSession);
    SSL_new(Object) -> Object;
    SSL_free(Object);
    SSL_set_bio(Object, Object, Object);
    SSL_get_rbio(Object) -> Object;
    SSL_get_wbio(Object) -> Object;
    SSL_set_ex_data(Object, c_int, Object) -> c_int;
    SSL_get_ex_data(Object, c_int) -> Object;
    SSL_set_ciphersuites(Object, *const c_char) -> c_int;
    SSL_client_hello_get0_ext(Object, u32, *mut *const u8, *mut usize) -> c_int;
    SSL_accept(Object) -> c_int;
    SSL_connect(Object) -> c_int;
    SSL_session_reused(Object) -> c_int;
    SSL_read(Object, *mut u8, c_int) -> c_int;
    SSL_write(Object, *const u8, c_int) -> c_int;
    SSL_get_error(Object, c_int) -> c_int;
    SSL_CIPHER_find(Object, *const u8) -> Object;
    SSL_SESSION_new() -> Object;
    SSL_SESSION_free(Object);
    SSL_SESSION_set1_master_key(Object, *const u8, usize) -> c_int;
    SSL_SESSION_set_cipher(Object, Object) -> c_int;
    SSL_SESSION_set_protocol_version(Object, c_int) -> c_int;
    BIO_s_mem() -> Object;
    BIO_new(Object) -> Object;
    BIO_read(Object, *mut u8, c_int) -> c_int;
    BIO_write(Object, *const u8, c_int) -> c_int;
    BIO_ctrl_pending(Object) -> usize;
    ERR_get_error() -> c_ulong;
    ERR_clear_error();
    ERR_reason_error_string(c_ulong) -> *const c_char;
}

fn load() -> Result<Api, libloading::Error> {
    /// Threads may still be using it when the process exits.
    const NO_ATEXIT: u64 = 0x8_0000;
    // SAFETY: its initialisers ask nothing of the process.
    let api = resolve(Box::leak(Box::new(unsafe { Library::new("libssl.so.3") }?)))?;
    // SAFETY: it takes no settings. If it fails, so do later calls.
    unsafe { (api.OPENSSL_init_ssl)(NO_ATEXIT, std::ptr::null_mut()) };
    Ok(api)
}

pub(super) fn api() -> io::Result<&'static Api> {
    static API: OnceLock<Result<Api, libloading::Error>> = OnceLock::new();
    API.get_or_init(load).as_ref().map_err(|error| {
        io::Error::other(format!("TLS needs OpenSSL 3; install libssl3 ({error})"))
    })
}
