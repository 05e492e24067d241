"""Random faults against three agents and a driver.

`schedule` turns a seed into a job and its faults, `site` is where they happen, `inject` brings each about, `trial` runs
one schedule and judges it, and `isolation` gives each trial namespaces and a cgroup of its own.
"""
