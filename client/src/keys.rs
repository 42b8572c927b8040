//! Keys from files.

use std::path::Path;
use std::str::FromStr;

use skink_security::KeyError;

use crate::Error;

/// The [`ChapKey`](crate::ChapKey) or [`TlsKey`](crate::TlsKey) in a file, for [`Options`](crate::Options).
pub fn read_key<K: FromStr<Err = KeyError>>(path: impl AsRef<Path>) -> Result<K, Error> {
    skink_service::text::read_key(path.as_ref()).map_err(|error| Error::Setup(format!("{error:#}")))
}
