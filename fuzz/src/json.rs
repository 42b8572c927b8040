//! Changes JSON so that it stays JSON.

use serde_json::Value;

use crate::input::Input;

fn pointers(value: &Value, path: String, all: &mut Vec<String>) {
    match value {
        Value::Array(items) => {
            items.iter().enumerate().for_each(|(at, it)| pointers(it, format!("{path}/{at}"), all))
        }
        Value::Object(fields) => {
            fields.iter().for_each(|(key, it)| pointers(it, format!("{path}/{key}"), all))
        }
        _ => {}
    }
    all.push(path);
}

pub fn change(json: &mut Value, input: &mut Input<'_>) {
    let mut all = Vec::new();
    pointers(json, String::new(), &mut all);
    let (path, how) = (input.pick(&all), input.below(16));
    let name = |path: &str| path.rsplit('/').next().map(str::to_owned);
    let alike: Vec<_> = all.iter().filter(|it| name(it) == name(&path)).collect();
    let other = json.pointer(input.pick::<&String>(&alike)).cloned().unwrap_or_default();
    let Some(value) = json.pointer_mut(&path) else { return };
    match (value, how) {
        (value, 0) => *value = Value::Null,
        (value, 1 | 2) => *value = other,
        (Value::Bool(flag), _) => *flag ^= true,
        (Value::String(text), _) => *text = String::from_utf8_lossy(input.run()).into(),
        (Value::Array(items), _) if !items.is_empty() => {
            let (at, to) = (input.below(items.len()), input.below(items.len()));
            match how % 3 {
                0 => drop(items.remove(at)),
                1 => items.insert(to, items[at].clone()),
                _ => items.swap(at, to),
            }
        }
        (Value::Object(fields), _) if !fields.is_empty() => {
            let key = input.pick(&fields.keys().cloned().collect::<Vec<_>>());
            let renamed = fields.remove(&key).filter(|_| how % 2 == 0);
            fields.extend(renamed.map(|it| (input.number(0).to_string(), it)));
        }
        (value, _) => *value = input.number(value.as_u64().unwrap_or(0)).into(),
    }
}

pub fn changed(text: &[u8], input: &mut Input<'_>) -> Option<Vec<u8>> {
    let mut json = serde_json::from_slice(text).ok()?;
    change(&mut json, input);
    serde_json::to_vec(&json).ok()
}
