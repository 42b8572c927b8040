//! Lists that the shell has cut at the space after a comma, as in `--link a.img, b.img`.

use std::ffi::OsString;
use std::path::Path;

use crate::devices::split_array;

/// The commands that take lists, and no keys or values that might end in a comma.
const WITH_LISTS: [&str; 7] = ["format", "import", "salvage", "link", "serve", "bench", "log"];
/// Those whose arguments are devices, whatever their parts in the store.
const WITH_LOOSE_DEVICES: [&str; 2] = ["import", "salvage"];
const SEPARATORS: [char; 2] = [',', '+'];

fn is_cut(first: &OsString, second: &OsString) -> bool {
    let (Some(first), Some(second)) = (first.to_str(), second.to_str()) else { return false };
    let is_open = first.ends_with(SEPARATORS) && !Path::new(first).exists();
    (is_open || [",", "+"].contains(&second)) && !second.starts_with('-')
}

/// Makes one word of each list, and then one of each device where their shape does not matter.
pub fn mend(words: impl IntoIterator<Item = OsString>) -> Vec<OsString> {
    let words: Vec<_> = words.into_iter().collect();
    let is_own = |words: &[OsString], at: usize| {
        !words[at].as_encoded_bytes().starts_with(b"-")
            && !["--dir", "--meta"].iter().any(|option| words[at - 1] == *option)
    };
    let command = (1..words.len()).find(|&at| is_own(&words, at));
    let is_among = |names: &[&str], at: usize| names.iter().any(|name| words[at] == *name);
    let Some(command) = command.filter(|&at| is_among(&WITH_LISTS, at)) else { return words };
    let mut joined = words[..=command].to_vec();
    for word in &words[command + 1..] {
        match &mut joined[..] {
            [.., option, last] if *option != "--dir" && is_cut(last, word) => last.push(word),
            _ => joined.push(word.clone()),
        }
    }
    if !is_among(&WITH_LOOSE_DEVICES, command) {
        return joined;
    }
    let devices = |at: usize| match joined[at].to_str() {
        Some(text) if at > command && is_own(&joined, at) => {
            split_array(text).iter().map(OsString::from).collect()
        }
        _ => vec![joined[at].clone()],
    };
    (0..joined.len()).flat_map(devices).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_lists_are_joined() {
        for (typed, meant) in [
            ("format --link a, b + c, d e --meta f, g", "format --link a,b+c,d e --meta f,g"),
            ("--dir x, link add a , b", "--dir x, link add a,b"),
            ("link add --dir x, a, --force", "link add --dir x, a, --force"),
            ("import a, b c,d+e", "import a b c d e"),
            ("salvage --meta a, b c, d", "salvage --meta a,b c d"),
            ("kv put log key, value", "kv put log key, value"),
        ] {
            let words = ["skink"].into_iter().chain(typed.split(' ')).map(Into::into);
            assert_eq!(super::mend(words)[1..].join(" ".as_ref()), meant);
        }
    }
}
