//! The codec against frames that Flink wrote, and against what a broken peer might.

mod broken;
mod golden;

use std::sync::LazyLock;

use serde_json::Value;

pub(crate) static GOLDEN: LazyLock<Value> =
    LazyLock::new(|| serde_json::from_str(include_str!("../../../golden/wire-frames.json")).unwrap());

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

pub(crate) fn unhex(value: &Value) -> Vec<u8> {
    hex::decode(value.as_str().unwrap()).unwrap()
}

/// Every whole frame, with its fields.
fn frames() -> impl Iterator<Item = (Vec<u8>, &'static Value)> {
    let captured = list(&GOLDEN["conversations"]).iter().flat_map(|conversation| list(&conversation["frames"]));
    let all = list(&GOLDEN["messages"]).iter().chain(list(&GOLDEN["events"])).chain(captured);
    all.map(|frame| (unhex(&frame["hex"]), &frame["fields"]))
}

fn named_frame(name: &str) -> Vec<u8> {
    unhex(&list(&GOLDEN["messages"]).iter().find(|frame| frame["name"] == name).unwrap()["hex"])
}

fn is_response(fields: &Value) -> bool {
    matches!(fields["id"].as_u64(), Some(0 | 1 | 9))
}
