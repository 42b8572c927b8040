//! One key in etcd, through the JSON gateway of its third API.

use std::io::Read;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::{Error, Result};

const PATIENCE_SECONDS: u64 = 5;
const ANSWER_BYTES_MAX: u64 = 1 << 20;

/// When a key was last changed; 0 if it does not exist.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Revision(u64);

/// The gateway writes 64-bit numbers as text.
fn revision(value: &Value) -> Result<Revision> {
    value.as_str().and_then(|it| it.parse().ok()).map(Revision).ok_or_else(malformed)
}

fn malformed() -> Error {
    Error::Cluster("the answer is not etcd's; check its URL".to_owned())
}

pub(super) struct Key {
    urls: Vec<String>,
    /// In base 64.
    name: String,
}

impl Key {
    pub fn of_log(urls: &[String], name: &str) -> Self {
        Self { urls: urls.to_vec(), name: BASE64_STANDARD.encode(format!("skink/logs/{name}")) }
    }

    /// Asks each member in turn.
    fn ask(&self, method: &str, request: &Value) -> Result<Value> {
        let ask = |url: &str| -> std::result::Result<Value, Box<dyn std::error::Error>> {
            let scheme = if url.contains("://") { "" } else { "http://" };
            let post =
                minreq::post(format!("{scheme}{}/v3/kv/{method}", url.trim_end_matches('/')))
                    .with_body(request.to_string())
                    .with_follow_redirects(false)
                    .with_timeout(PATIENCE_SECONDS);
            let (response, mut body) = (post.send_lazy()?, Vec::new());
            let status = response.status_code;
            Read::take(response, ANSWER_BYTES_MAX).read_to_end(&mut body)?;
            let answer = serde_json::from_slice::<Value>(&body).unwrap_or_default();
            match (status, answer["message"].as_str()) {
                (200, _) if answer["header"].is_object() => Ok(answer),
                (_, Some(message)) => Err(message.into()),
                _ => Err(format!("it answers with status {status}, and not as etcd would").into()),
            }
        };
        let mut failures = Vec::new();
        for url in &self.urls {
            match ask(url) {
                Ok(answer) => return Ok(answer),
                Err(error) => failures.push(format!("{url}: {error}")),
            }
        }
        Err(Error::Cluster(format!(
            "cannot reach etcd ({}); start it, or check its URL",
            failures.join("; ")
        )))
    }

    pub fn get(&self) -> Result<Option<(Vec<u8>, Revision)>> {
        let answer = self.ask("range", &json!({ "key": self.name }))?;
        let Some(found) = answer["kvs"].get(0) else { return Ok(None) };
        let value = BASE64_STANDARD.decode(found["value"].as_str().unwrap_or_default());
        Ok(Some((value.map_err(|_| malformed())?, revision(&found["mod_revision"])?)))
    }

    /// Sets it if it is still at `known`. `None` if it was not, even if a lost attempt of this call set it.
    pub fn swap(&self, known: Revision, value: &[u8]) -> Result<Option<Revision>> {
        let request = json!({
            "compare": [{ "key": self.name, "target": "MOD", "result": "EQUAL", "mod_revision": known.0.to_string() }],
            "success": [{ "request_put": { "key": self.name, "value": BASE64_STANDARD.encode(value) } }],
        });
        let answer = self.ask("txn", &request)?;
        (answer["succeeded"] == true).then(|| revision(&answer["header"]["revision"])).transpose()
    }
}
