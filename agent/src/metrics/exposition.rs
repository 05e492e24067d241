//! Prometheus's text format, written one family at a time so that a large scrape holds little besides its text.

use prometheus::TextEncoder;
use prometheus::proto::{self, LabelPair, Metric, MetricFamily, MetricType};

pub(super) type Labels = Vec<(&'static str, String)>;

#[derive(Default)]
pub(super) struct Exposition(pub(super) String);

impl Exposition {
    /// A family without labels.
    pub(super) fn value(&mut self, name: &str, help: &str, value: f64) {
        self.family(name, help, [(Labels::new(), value)]);
    }

    /// A counter if its name ends in `_total`, else a gauge, as all of Flink's are.
    pub(super) fn family(&mut self, name: &str, help: &str, series: impl IntoIterator<Item = (Labels, f64)>) {
        let is_counter = name.ends_with("_total");
        let mut family = MetricFamily::default();
        family.set_name(name.to_owned());
        family.set_help(help.to_owned());
        family.set_field_type(if is_counter { MetricType::COUNTER } else { MetricType::GAUGE });
        for (labels, value) in series {
            let mut metric = Metric::from_label(labels.into_iter().map(label).collect());
            if is_counter {
                let mut counter = proto::Counter::default();
                counter.set_value(value);
                metric.set_counter(counter);
            } else {
                let mut gauge = proto::Gauge::default();
                gauge.set_value(value);
                metric.set_gauge(gauge);
            }
            family.mut_metric().push(metric);
        }
        if !family.get_metric().is_empty() {
            self.collected(&[family]);
        }
    }

    pub(super) fn collected(&mut self, families: &[MetricFamily]) {
        TextEncoder::new().encode_utf8(families, &mut self.0).expect("each family has a name and a series");
    }
}

fn label((name, value): (&str, String)) -> LabelPair {
    let mut pair = LabelPair::default();
    pair.set_name(name.to_owned());
    pair.set_value(value);
    pair
}

/// A label's value as Flink's reporter writes it. Different texts may come out alike.
pub(super) fn flink_label(text: &str) -> String {
    text.chars().map(|c| if c.is_ascii_alphanumeric() || c == ':' { c } else { '_' }).collect()
}
