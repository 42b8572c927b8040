//! JSON-RPC 2.0: requests, notifications, batches and errors.

use serde::de::DeserializeOwned;
use serde_json::{Value, json};

/// As the command line's exit status.
pub const FAILED: i32 = 1;
const PARSE_ERROR: i32 = -32700;
const INVALID_REQUEST: i32 = -32600;
pub const METHOD_NOT_FOUND: i32 = -32601;
const INVALID_PARAMS: i32 = -32602;
const BATCH_MAX: usize = 1024;

pub struct Request {
    pub method: String,
    /// `None` if there are none.
    pub params: Option<Value>,
}

/// A code, and a message.
pub type Failure = (i32, String);
pub type Outcome = Result<Value, Failure>;

impl Request {
    /// As an enum that is tagged with `method` and has its fields in `params`.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, Failure> {
        let Self { method, params } = self;
        let error = match serde_json::from_value(json!({ "method": method })) {
            Ok(call) if params.is_none() => return Ok(call),
            other => other.err().map(|error| error.to_string()).unwrap_or_default(),
        };
        if error.starts_with("unknown variant") {
            return Err((METHOD_NOT_FOUND, format!("there is no method {method}")));
        }
        let params = params.clone().unwrap_or(json!({}));
        let parsed = serde_json::from_value(json!({ "method": method, "params": params }));
        parsed.map_err(|error| (INVALID_PARAMS, error.to_string()))
    }
}

pub(super) fn response(id: Value, outcome: Outcome) -> Value {
    match outcome {
        Ok(result) => json!({ "jsonrpc": "2.0", "id": id, "result": result }),
        Err((code, message)) => {
            let message = crate::text::without_keys(&message);
            json!({ "jsonrpc": "2.0", "id": id, "error": { "code": code, "message": message } })
        }
    }
}

pub(super) fn invalid(why: &str) -> Value {
    response(Value::Null, Err((INVALID_REQUEST, why.to_owned())))
}

/// `None` for a notification.
fn respond_to_one(message: Value, answer: &impl Fn(&Request) -> Outcome) -> Option<Value> {
    let Value::Object(mut fields) = message else { return Some(invalid("a request is an object")) };
    let [version, id, method, params] =
        ["jsonrpc", "id", "method", "params"].map(|it| fields.remove(it));
    if !matches!(id, None | Some(Value::Null | Value::Number(_) | Value::String(_))) {
        return Some(invalid("an id is a number or a string"));
    }
    let (
        true,
        Some(Value::String(method)),
        None | Some(Value::Null | Value::Object(_) | Value::Array(_)),
    ) = (version.is_some_and(|it| it == "2.0"), method, &params)
    else {
        let why = r#"a request has "jsonrpc": "2.0", a method, and maybe params and an id"#;
        return Some(response(id.unwrap_or_default(), Err((INVALID_REQUEST, why.to_owned()))));
    };
    let outcome = match params.filter(|it| ![json!(null), json!({}), json!([])].contains(it)) {
        Some(Value::Array(_)) => {
            Err((INVALID_PARAMS, "params go by name, in an object".to_owned()))
        }
        params => answer(&Request { method, params }),
    };
    id.map(|id| response(id, outcome))
}

/// What to send back for a line, if anything.
pub(super) fn respond(line: &[u8], answer: &impl Fn(&Request) -> Outcome) -> Option<Value> {
    match serde_json::from_slice(line) {
        _ if line.trim_ascii().is_empty() => None,
        Err(error) => Some(response(Value::Null, Err((PARSE_ERROR, error.to_string())))),
        Ok(Value::Array(batch)) if !(1..=BATCH_MAX).contains(&batch.len()) => {
            Some(invalid("a batch has 1 to 1024 requests"))
        }
        Ok(Value::Array(batch)) => {
            let responses: Vec<_> =
                batch.into_iter().filter_map(|it| respond_to_one(it, answer)).collect();
            (!responses.is_empty()).then(|| responses.into())
        }
        Ok(message) => respond_to_one(message, answer),
    }
}
