# Each case lists every alert that fires, so the others are shown to be quiet too.
rule_files: [alerts.yml]
evaluation_interval: 15s

tests:
  - name: bright light, skipped windows and a little loss are normal
    interval: 15s
    input_series:
      - {series: 'up{job="ded-stream"}', values: 1x60}
      - {series: 'ded_last_packet_age_seconds{stream="a"}', values: 0.02x60}
      - {series: 'ded_run_ended{stream="a"}', values: 0x60}
      - {series: 'ded_packets_total{stream="a"}', values: 0+750x60}
      - {series: 'ded_packets_lost_total{stream="a"}', values: 0+3x60}
      - {series: 'ded_windows_skipped_total{stream="a"}', values: 0+100x60}
      - {series: 'ded_estimates_total{stream="a"}', values: 0+50x60}
      - {series: 'ded_armed_ratio{stream="a"}', values: 0.03x60}
      - {series: 'ded_dead_time_mismatch{stream="a"}', values: 0x60}
      - {series: 'ded_lag_seconds_sum', values: 0+20x60}
      - {series: 'ded_lag_seconds_count', values: 0+50x60}
      - {series: 'ded_unsent_final_frames', values: 0x20 1 0x39}
      - {series: 'ded_packets_rejected_total{reason="rig"}', values: 0x60}
      - {series: 'ded_recording_failed', values: 0x60}
      - {series: 'ded_checkpoint_failed', values: 0x60}
      - {series: 'ded_frame_warning{stream="a", code="misfit"}', values: 0x60}
      - {series: 'ded_stalled', values: 0x60}
      - {series: 'ded_shards', values: 4x60}
      - {series: 'ded_shards_up', values: 4x60}
    promql_expr_test:
      - eval_time: 14m
        expr: &firing count by (alertname, stream) (ALERTS{alertstate="firing"})
        exp_samples: []

  - name: a run that ended raises nothing, however it looked
    interval: 15s
    input_series:
      - {series: 'up{job="ded-stream"}', values: 1x60}
      - {series: 'ded_last_packet_age_seconds{stream="a"}', values: 0+15x60}
      - {series: 'ded_run_ended{stream="a"}', values: 1x60}
      - {series: 'ded_packets_total{stream="a"}', values: 100x60}
      - {series: 'ded_packets_lost_total{stream="a"}', values: 50x60}
      - {series: 'ded_estimates_total{stream="a"}', values: 0 9x59}
      - {series: 'ded_armed_ratio{stream="a"}', values: 0.001x60}
      - {series: 'ded_dead_time_mismatch{stream="a"}', values: 1x60}
      - {series: 'ded_frame_warning{stream="a", code="misfit"}', values: 1x60}
      - {series: 'ded_lag_seconds_sum', values: 0 90x59}
      - {series: 'ded_lag_seconds_count', values: 0 9x59}
    promql_expr_test:
      - eval_time: 1m
        expr: *firing
        exp_samples: []
      - eval_time: 3m30s
        expr: *firing
        exp_samples: []
      - eval_time: 14m
        expr: *firing
        exp_samples: []

  - name: a restart is quiet, and an outage is not
    interval: 15s
    input_series:
      - {series: 'up{job="ded-stream"}', values: 1 0 0 1x4 0x20}
    promql_expr_test:
      - eval_time: 30s
        expr: *firing
        exp_samples: []
      - eval_time: 4m
        expr: *firing
        exp_samples: [{labels: '{alertname="DedServiceDown"}', value: 1}]

  - name: a job without targets counts as down
    interval: 15s
    input_series:
      - {series: 'up{job="other"}', values: 1x20}
    promql_expr_test:
      - eval_time: 2m
        expr: *firing
        exp_samples: [{labels: '{alertname="DedServiceDown"}', value: 1}]

  - name: a rig falls silent, then comes back
    interval: 15s
    input_series:
      - {series: 'up{job="ded-stream"}', values: 1x60}
      - {series: 'ded_last_packet_age_seconds{stream="a"}', values: 0+15x12 0x8}
      - {series: 'ded_run_ended{stream="a"}', values: 0x21}
    promql_expr_test:
      - eval_time: 45s
        expr: *firing
        exp_samples: []
      - eval_time: 2m
        expr: *firing
        exp_samples: [{labels: '{alertname="DedRigSilent", stream="a"}', value: 1}]
      - eval_time: 4m
        expr: *firing
        exp_samples: []

  - name: steady loss fires, and one burst does not
    interval: 15s
    input_series:
      - {series: 'up{job="ded-stream"}', values: 1x60}
      - {series: 'ded_packets_total{stream="a"}', values: 0+700x20}
      - {series: 'ded_packets_lost_total{stream="a"}', values: 0+50x20}
      - {series: 'ded_packets_total{stream="b"}', values: 0+750x20}
      - {series: 'ded_packets_lost_total{stream="b"}', values: 0x6 90000x13}
    promql_expr_test:
      - eval_time: 1m
        expr: *firing
        exp_samples: []
      - eval_time: 2m30s
        expr: *firing
        exp_samples: [{labels: '{alertname="DedPacketLoss", stream="a"}', value: 1}]
      - eval_time: 4m
        expr: *firing
        exp_samples: [{labels: '{alertname="DedPacketLoss", stream="a"}', value: 1}]

  - name: steady refusals fire, and one stray message does not
    interval: 15s
    input_series:
      - {series: 'up{job="ded-stream"}', values: 1x60}
      - {series: 'ded_packets_rejected_total{reason="version"}', values: 0+750x20}
      - {series: 'ded_packets_rejected_total{reason="frames"}', values: 0x6 1x13}
    promql_expr_test:
      - eval_time: 1m
        expr: *firing
        exp_samples: []
      - eval_time: 2m30s
        expr: *firing
        exp_samples: [{labels: '{alertname="DedPacketsRejected"}', value: 1}]

  - name: frames are late
    interval: 15s
    input_series:
      - {series: 'up{job="ded-stream"}', values: 1x60}
      - {series: 'ded_lag_seconds_sum', values: 0+15x40}
      - {series: 'ded_lag_seconds_count', values: 0+3x40}
    promql_expr_test:
      - eval_time: 4m
        expr: *firing
        exp_samples: []
      - eval_time: 6m
        expr: *firing
        exp_samples: [{labels: '{alertname="DedWorkerBehind"}', value: 1}]

  - name: one stream gets no frames, while another only skips some
    interval: 15s
    input_series:
      - {series: 'up{job="ded-stream"}', values: 1x60}
      - {series: 'ded_windows_skipped_total{instance="ingest", stream="a"}', values: 0+150x40}
      - {series: 'ded_estimates_total{instance="worker", stream="a"}', values: 9x40}
      - {series: 'ded_windows_skipped_total{instance="ingest", stream="b"}', values: 0+150x40}
      - {series: 'ded_estimates_total{instance="worker", stream="b"}', values: 0+9x40}
    promql_expr_test:
      - eval_time: 4m
        expr: *firing
        exp_samples: []
      - eval_time: 6m
        expr: *firing
        exp_samples: [{labels: '{alertname="DedWorkerBehind", stream="a"}', value: 1}]

  - name: a final frame waits for a worker
    interval: 15s
    input_series:
      - {series: 'up{job="ded-stream"}', values: 1x60}
      - {series: 'ded_unsent_final_frames', values: 1x40}
    promql_expr_test:
      - eval_time: 4m
        expr: *firing
        exp_samples: []
      - eval_time: 6m
        expr: *firing
        exp_samples: [{labels: '{alertname="DedWorkerBehind"}', value: 1}]

  - name: a detector saturates
    interval: 15s
    input_series:
      - {series: 'up{job="ded-stream"}', values: 1x60}
      - {series: 'ded_armed_ratio{stream="a"}', values: 0.004x20}
      - {series: 'ded_estimates_total{stream="a"}', values: 0+150x20}
    promql_expr_test:
      - eval_time: 2m
        expr: *firing
        exp_samples: []
      - eval_time: 4m
        expr: *firing
        exp_samples: [{labels: '{alertname="DedDetectorSaturated", stream="a"}', value: 1}]

  - name: the dead time is wrong
    interval: 15s
    input_series:
      - {series: 'up{job="ded-stream"}', values: 1x60}
      - {series: 'ded_dead_time_mismatch{stream="a"}', values: 1x20}
      - {series: 'ded_last_packet_age_seconds{stream="a"}', values: 0.02x20}
      - {series: 'ded_run_ended{stream="a"}', values: 0x20}
    promql_expr_test:
      - eval_time: 30s
        expr: *firing
        exp_samples: []
      - eval_time: 2m
        expr: *firing
        exp_samples: [{labels: '{alertname="DedWrongDeadTime", stream="a"}', value: 1}]

  - name: the recording's disk fills
    interval: 15s
    input_series:
      - {series: 'up{job="ded-stream"}', values: 1x60}
      - {series: 'ded_recording_failed', values: 0x4 1x8}
    promql_expr_test:
      - eval_time: 1m
        expr: *firing
        exp_samples: []
      - eval_time: 1m30s
        expr: *firing
        exp_samples: [{labels: '{alertname="DedRecordingFailed"}', value: 1}]

  - name: one failed checkpoint is quiet, and a minute of them is not
    interval: 15s
    input_series:
      - {series: 'up{job="ded-stream"}', values: 1x60}
      - {series: 'ded_checkpoint_failed', values: 0 1 0 0 1x12}
    promql_expr_test:
      - eval_time: 15s
        expr: *firing
        exp_samples: []
      - eval_time: 3m
        expr: *firing
        exp_samples: [{labels: '{alertname="DedCheckpointFailed"}', value: 1}]

  - name: a warning that a reset clears is quiet, and one that lasts is not
    interval: 15s
    input_series:
      - {series: 'up{job="ded-stream"}', values: 1x60}
      - {series: 'ded_estimates_total{stream="a"}', values: 0+50x60}
      - {series: 'ded_frame_warning{stream="a", code="scene-changed"}', values: 0 1x4 0x54}
      - {series: 'ded_frame_warning{stream="a", code="misfit"}', values: 0x8 1x52}
    promql_expr_test:
      - eval_time: 1m15s
        expr: *firing
        exp_samples: []
      - eval_time: 5m
        expr: count by (alertname, stream, code) (ALERTS{alertstate="firing"})
        exp_samples:
          - {labels: '{alertname="DedFrameWarning", stream="a", code="misfit"}', value: 1}

  - name: counting stops while packets wait
    interval: 15s
    input_series:
      - {series: 'up{job="ded-stream"}', values: 1x60}
      - {series: 'ded_stalled', values: 0 1 0 0 1x12}
    promql_expr_test:
      - eval_time: 15s
        expr: *firing
        exp_samples: []
      - eval_time: 3m
        expr: *firing
        exp_samples: [{labels: '{alertname="DedIngestStalled"}', value: 1}]

  - name: a shard that Ray restarts is quiet, and one that stays down is not
    interval: 15s
    input_series:
      - {series: 'up{job="ded-stream"}', values: 1x60}
      - {series: 'ded_shards', values: 4x60}
      - {series: 'ded_shards_up', values: 4 3 3 4 4 3x12}
    promql_expr_test:
      - eval_time: 30s
        expr: *firing
        exp_samples: []
      - eval_time: 3m
        expr: *firing
        exp_samples: [{labels: '{alertname="DedShardDown"}', value: 1}]
