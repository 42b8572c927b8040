//! Says what was understood of values that were probably meant otherwise, like `--size 100`.

use std::any::TypeId;
use std::net::SocketAddr;
use std::time::Duration;

use clap::parser::ValueSource;
use clap::{Arg, ArgMatches, Command};
use skink_service::address::{self, Endpoint};

use crate::config::Metrics;
use crate::units::{Bandwidth, NewSize, Size, time_remark};

/// Sizes that are commonly a few bytes.
const SMALL_SIZES: [&str; 5] = ["offset", "length", "block-size", "value-size", "entry-size"];

fn takes<T: 'static>(arg: &Arg) -> bool {
    arg.get_value_parser().type_id() == TypeId::of::<T>()
}

/// Too short an age loses versions, so this also remarks on what is right elsewhere.
fn age_remark(text: &str) -> Option<String> {
    let is_number = |text: &str| text.trim().parse::<f64>().is_ok_and(|it| it > 0.0);
    match text.strip_suffix('m') {
        Some(count) if is_number(count) => {
            Some(format!("{count} minutes; for months, write {count}months"))
        }
        None if is_number(text) => {
            Some(format!("{text} seconds; for more, give a unit, as in {text}min or {text}d"))
        }
        _ => time_remark(text),
    }
}

fn remark(arg: &Arg, name: &str, text: &str) -> Option<String> {
    match name {
        "keep-age" => age_remark(text),
        _ if SMALL_SIZES.contains(&name) => None,
        _ if takes::<Size>(arg) => Size::remark(text),
        _ if takes::<NewSize>(arg) => Size::remark(text.trim_start_matches('-')),
        _ if takes::<Bandwidth>(arg) => Bandwidth::remark(text),
        _ if takes::<Duration>(arg) => time_remark(text),
        _ if takes::<SocketAddr>(arg) || takes::<Endpoint>(arg) || takes::<Metrics>(arg) => {
            address::remark(text)
        }
        _ => None,
    }
}

pub fn of(command: &Command, matches: &ArgMatches) -> Vec<String> {
    if let Some((name, matches)) = matches.subcommand() {
        return command.find_subcommand(name).map_or(Vec::new(), |command| of(command, matches));
    }
    let mut remarks = Vec::new();
    for arg in command.get_arguments() {
        let id = arg.get_id().as_str();
        let is_typed = matches.try_contains_id(id).is_ok_and(|it| it)
            && matches.value_source(id) == Some(ValueSource::CommandLine);
        let Some(name) = arg.get_long().filter(|_| is_typed) else { continue };
        for text in matches.get_raw(id).into_iter().flatten().filter_map(|it| it.to_str()) {
            let said = |it| format!("note: --{name} {text} is understood as {it}");
            remarks.extend(remark(arg, name, text).map(said));
        }
    }
    remarks
}
