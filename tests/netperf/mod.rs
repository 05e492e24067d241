//! Tests of netperf.
