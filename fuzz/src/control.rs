//! Sends requests to the control socket of a volatile store.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use serde_json::{Value, json};
use skink_dataplane::{CatalogError, NoFrontend, Reactors};
use skink_service::directory::Directory;
use skink_service::inventory::open_store;
use skink_service::socket::server::Server;

use crate::input::Input;

/// One for each method, in an order in which they work. `TX` stands for the latest handle.
const REQUESTS: &str = include_str!("requests.txt");
/// The first so many are always sent.
const PREPARATIONS: usize = 12;
/// A request that has one of these could reach another machine.
const OUTWARD: [&str; 2] = ["replicate", "etcd"];

/// A request that has one of these could erase any file that it names.
const ERASING: [&str; 2] = ["link.add", "device.replace"];

fn names_only_memory(json: &Value) -> bool {
    match json {
        Value::String(text) => {
            text.starts_with("mem:") || text == "2.0" || ERASING.contains(&&**text)
        }
        Value::Array(items) => items.iter().all(names_only_memory),
        Value::Object(fields) => fields.values().all(names_only_memory),
        _ => true,
    }
}

fn is_harmless(line: &[u8]) -> bool {
    let json = serde_json::from_slice::<Value>(line).unwrap_or_default();
    let texts = [json.to_string(), String::from_utf8_lossy(line).into()];
    let has = |words: [&str; 2]| texts.iter().any(|text| words.iter().any(|it| text.contains(it)));
    !has(OUTWARD) && (!has(ERASING) || names_only_memory(&json))
}

struct Conversation {
    socket: BufReader<UnixStream>,
    handle: String,
}

impl Conversation {
    /// Returns the answers.
    fn say(&mut self, lines: &[u8]) -> Vec<Value> {
        for line in lines.split(|&byte| byte == b'\n').filter(|line| is_harmless(line)) {
            self.socket.get_mut().write_all(&[line, b"\n"].concat()).unwrap();
        }
        writeln!(
            self.socket.get_mut(),
            "{}",
            json!({"jsonrpc": "2.0", "id": "last", "method": "hello"})
        )
        .unwrap();
        let answers =
            (&mut self.socket).lines().map(|line| serde_json::from_str(&line.unwrap()).unwrap());
        answers.take_while(|answer: &Value| answer["id"] != "last").collect()
    }

    fn ask(&mut self, template: &str, change: impl FnOnce(&mut Value)) -> Vec<Value> {
        let (method, params) = template.split_once(' ').unwrap();
        let mut params = serde_json::from_str(&params.replace("TX", &self.handle)).unwrap();
        change(&mut params);
        let request = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params});
        let answers = self.say(request.to_string().as_bytes());
        let unsound = CatalogError::Unsound.to_string();
        assert!(!answers.iter().any(|it| it["error"]["message"] == unsound), "{request}");
        if let ("tx.begin", Some(handle)) =
            (method, answers.first().and_then(|it| it["result"].as_str()))
        {
            self.handle = handle.to_owned();
        }
        answers
    }
}

fn with_conversation(talk: impl FnOnce(&mut Conversation)) {
    let folder = tempfile::tempdir().unwrap();
    let directory = Directory::new(folder.path().to_owned());
    std::fs::write(directory.config_path(), "links = [\"mem:128M\"]\nram-cache = \"1M\"").unwrap();
    let (lock, config) = (directory.lock().unwrap(), directory.config().unwrap());
    let (cores, inventory) =
        open_store(&directory, &lock, &config, config.settings(1).unwrap()).unwrap();
    let reactors = Reactors::start(cores.into_iter().map(|core| (core, NoFrontend, None))).unwrap();
    let service = skink_control::service(reactors.handle().clone(), inventory).unwrap();
    let server = Server::start(&lock, service).unwrap();
    let socket = BufReader::new(UnixStream::connect(lock.socket_path()).unwrap());
    talk(&mut Conversation { socket, handle: String::new() });
    server.stop(|| {});
    reactors.stop().unwrap();
}

pub fn control(bytes: &[u8]) {
    let (requests, input): (Vec<_>, _) = (REQUESTS.lines().collect(), &mut Input(bytes));
    with_conversation(|conversation| {
        requests[..PREPARATIONS].iter().for_each(|request| drop(conversation.ask(request, |_| {})));
        while !input.is_empty() {
            if input.one_in(16) {
                conversation.say(input.run());
                continue;
            }
            let request = input.pick(&requests);
            conversation.ask(request, |params| {
                (0..input.below(3)).for_each(|_| crate::json::change(params, input))
            });
        }
    });
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_request_names_a_file() {
        assert!(!super::is_harmless(
            br#"{"method": "link\u002eadd", "params": {"link": [[["/a", null]]]}}"#
        ));
    }

    #[test]
    fn each_request_works_before_it_is_changed() {
        super::with_conversation(|conversation| {
            for request in super::REQUESTS.lines() {
                let answers = conversation.ask(request, |_| {});
                assert!(answers[0].get("result").is_some(), "{request}: {answers:?}");
            }
        });
    }
}
