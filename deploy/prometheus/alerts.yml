# Each rule is one measurement compared with one threshold, which is the thing to tune.
groups:
  - name: penstock
    rules:
      - alert: PenstockDown
        expr: up{job="penstock"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer. See systemctl status penstock."

      - alert: PenstockRestarting
        expr: changes(penstock_process_start_time_seconds[15m]) > 2
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} keeps restarting. See journalctl -u penstock."

      - alert: PenstockTasksFailing
        expr: increase(penstock_tasks_ended_total{state="failed"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Tasks on {{ $labels.instance }} have failed. The journal has the cause."

      - alert: PenstockSlotsRefused
        expr: rate(penstock_slot_refusals_total{reason="insufficient"}[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps refusing slots for lack of resources."

      - alert: PenstockBackPressure
        expr: max by (instance, job_name, task_name) (flink_taskmanager_job_task_backPressuredTimeMsPerSecond) > 900
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.task_name }} of {{ $labels.job_name }} waits for its consumers over 90% of the time."

      - alert: PenstockCheckpointsSlow
        expr: sum without (phase) (penstock_task_last_checkpoint_seconds) > 60
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Checkpoints of {{ $labels.task_name }} take over a minute. Try debloating or unaligned checkpoints."

      - alert: PenstockNetworkMemoryLow
        expr: penstock_network_reserved_bytes / penstock_network_capacity_bytes > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 90% of the network memory of {{ $labels.instance }} is reserved, so new tasks may be refused."

      - alert: PenstockDescriptorsLow
        expr: penstock_process_open_fds / penstock_process_max_fds > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} uses over 80% of its file descriptors. Raise LimitNOFILE."
