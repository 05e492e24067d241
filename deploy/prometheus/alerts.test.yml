# promtool test rules alerts.test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: an agent that stays down, and not one that restarts
    interval: 1m
    input_series:
      - series: 'up{job="penstock", instance="a"}'
        values: 1 0x30
      - series: 'up{job="penstock", instance="b"}'
        values: 1 1 1 0 1x30
    alert_rule_test:
      - {alertname: PenstockDown, eval_time: 2m, exp_alerts: []}
      - alertname: PenstockDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, job: penstock, instance: a}
            exp_annotations:
              summary: "a does not answer. See systemctl status penstock."

  - name: three restarts, and not one
    interval: 1m
    input_series:
      - series: 'penstock_process_start_time_seconds{instance="a"}'
        values: 1 2 3 4x30
      - series: 'penstock_process_start_time_seconds{instance="b"}'
        values: 1 2x30
    alert_rule_test:
      - {alertname: PenstockRestarting, eval_time: 2m, exp_alerts: []}
      - alertname: PenstockRestarting
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: "a keeps restarting. See journalctl -u penstock."

  - name: a failed task, and not a cancelled one
    interval: 1m
    input_series:
      - series: 'penstock_tasks_ended_total{instance="a", state="failed"}'
        values: 0 0 0 1x30
      - series: 'penstock_tasks_ended_total{instance="b", state="cancelled"}'
        values: 0+1x30
    alert_rule_test:
      - {alertname: PenstockTasksFailing, eval_time: 2m, exp_alerts: []}
      - alertname: PenstockTasksFailing
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, state: failed}
            exp_annotations:
              summary: "Tasks on a have failed. The journal has the cause."

  - name: lasting refusals, and not a burst
    interval: 1m
    input_series:
      - series: 'penstock_slot_refusals_total{instance="a", reason="insufficient"}'
        values: 0+1x30
      - series: 'penstock_slot_refusals_total{instance="b", reason="insufficient"}'
        values: 0 50x30
    alert_rule_test:
      - {alertname: PenstockSlotsRefused, eval_time: 10m, exp_alerts: []}
      - alertname: PenstockSlotsRefused
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, reason: insufficient}
            exp_annotations:
              summary: "a keeps refusing slots for lack of resources."

  - name: the worst subtask counts
    interval: 1m
    input_series:
      - series: 'flink_taskmanager_job_task_backPressuredTimeMsPerSecond{instance="a", job_name="j", task_name="t", subtask_index="0"}'
        values: 990x30
      - series: 'flink_taskmanager_job_task_backPressuredTimeMsPerSecond{instance="a", job_name="j", task_name="t", subtask_index="1"}'
        values: 0x30
      - series: 'flink_taskmanager_job_task_backPressuredTimeMsPerSecond{instance="a", job_name="j", task_name="u", subtask_index="0"}'
        values: 800x30
    alert_rule_test:
      - {alertname: PenstockBackPressure, eval_time: 10m, exp_alerts: []}
      - alertname: PenstockBackPressure
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, job_name: j, task_name: t}
            exp_annotations:
              summary: "t of j waits for its consumers over 90% of the time."

  - name: the phases of a checkpoint add up
    interval: 1m
    input_series:
      - series: 'penstock_task_last_checkpoint_seconds{task_name="t", phase="start_delay"}'
        values: 40x30
      - series: 'penstock_task_last_checkpoint_seconds{task_name="t", phase="alignment"}'
        values: 30x30
      - series: 'penstock_task_last_checkpoint_seconds{task_name="u", phase="alignment"}'
        values: 50x30
    alert_rule_test:
      - {alertname: PenstockCheckpointsSlow, eval_time: 3m, exp_alerts: []}
      - alertname: PenstockCheckpointsSlow
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, task_name: t}
            exp_annotations:
              summary: "Checkpoints of t take over a minute. Try debloating or unaligned checkpoints."

  - name: network memory that is nearly all reserved
    interval: 1m
    input_series:
      - series: 'penstock_network_reserved_bytes{instance="a"}'
        values: 50 50 95x30
      - series: 'penstock_network_capacity_bytes{instance="a"}'
        values: 100x30
    alert_rule_test:
      - {alertname: PenstockNetworkMemoryLow, eval_time: 11m, exp_alerts: []}
      - alertname: PenstockNetworkMemoryLow
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: "Over 90% of the network memory of a is reserved, so new tasks may be refused."

  - name: descriptors that leak
    interval: 1m
    input_series:
      - series: 'penstock_process_open_fds{instance="a"}'
        values: 700+10x30
      - series: 'penstock_process_max_fds{instance="a"}'
        values: 1000x30
    alert_rule_test:
      - {alertname: PenstockDescriptorsLow, eval_time: 12m, exp_alerts: []}
      - alertname: PenstockDescriptorsLow
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: "a uses over 80% of its file descriptors. Raise LimitNOFILE."
