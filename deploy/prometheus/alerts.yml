# docs/monitoring.md explains each threshold. To test: promtool test rules alerts.test.yml
groups:
  - name: ded-stream
    rules:
      - alert: DedServiceDown
        expr: up{job="ded-stream"} == 0 or absent(up{job="ded-stream"})
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Prometheus cannot scrape ded-stream. Read the service's log.

      - alert: DedRigSilent
        expr: ded_last_packet_age_seconds > 60 and ded_run_ended == 0
        labels: {severity: critical}
        annotations:
          summary: A rig stopped sending in the middle of a run. Check it and its link.

      # `for` outlasts the range, so one burst, such as a restart's, stays quiet.
      - alert: DedPacketLoss
        expr: >
          rate(ded_packets_lost_total[1m])
          / (rate(ded_packets_lost_total[1m]) + rate(ded_packets_total[1m])) > 0.01
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of a stream's packets go missing. Check the sender and its link.

      - alert: DedPacketsRejected
        expr: rate(ded_packets_rejected_total[1m]) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Packets keep being refused. Ingest's log says why.

      # Skipping is how the worker keeps up, so it is a fault only if no frame comes at all.
      - alert: DedWorkerBehind
        expr: >
          rate(ded_lag_seconds_sum[1m]) / rate(ded_lag_seconds_count[1m]) > 3
          or (rate(ded_windows_skipped_total[1m]) > 0
              unless on (job, stream) rate(ded_estimates_total[1m]) > 0)
          or ded_unsent_final_frames > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Frames are late or have stopped. Check the worker, or widen --bin-width.

      # A frame's gauges outlive its run, so this asks that frames are still coming.
      - alert: DedDetectorSaturated
        expr: ded_armed_ratio < 0.01 and rate(ded_estimates_total[2m]) > 0
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: A detector is dead over 99% of the time. Attenuate or filter the light.

      - alert: DedWrongDeadTime
        expr: >
          ded_dead_time_mismatch == 1 and ded_last_packet_age_seconds < 60 and ded_run_ended == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A stream contradicts its declared dead time. Run `ded-stream calibrate`.

      - alert: DedFrameWarning
        expr: ded_frame_warning == 1 and ignoring (code) rate(ded_estimates_total[1m]) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: A stream's frames carry a warning. The log gives the evidence and the cure.

      - alert: DedIngestStalled
        expr: ded_stalled == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Packets wait, and none is counted. /healthz gives the cause.

      - alert: DedShardDown
        expr: ded_shards_up < ded_shards
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A shard is down, so its pixels are missing. Check that Ray has a CPU for it.

      - alert: DedRecordingFailed
        expr: ded_recording_failed > 0
        labels: {severity: critical}
        annotations:
          summary: Packets are missing from the recording. Free space for --record.

      - alert: DedCheckpointFailed
        expr: ded_checkpoint_failed > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The state is not being saved, so a restart would lose counts. Check --state.
