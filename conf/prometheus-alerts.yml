# "critical" means that data cannot be read or written now, or soon will not be.
groups:
  - name: yamafs
    rules:
      - alert: YamafsGatewayDown
        expr: up{job="yamafs"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The gateway at {{ $labels.instance }} cannot be scraped
          description: It is down, or refuses the token. No other yamafs alert can fire meanwhile.

      - alert: YamafsDaemonDown
        expr: yamafs_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The daemon does not answer
          description: Nothing is served until it is started again. Its log is in HOME/logs.

      - alert: YamafsNotStable
        expr: yamafs_state{state!="stable"} == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The system is {{ $labels.state }}
          description: Files cannot be read or written. `yamafs status` says what it waits for.

      - alert: YamafsBlocksMissing
        expr: yamafs_missing_blocks > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Blocks with no good copy in reach: {{ $value }}"
          description: Bring back the nodes that are down. `yamafs fsck` names the files.

      - alert: YamafsRepairStalled
        expr: yamafs_under_replicated_blocks > 0 and rate(yamafs_repaired_copies_total[5m]) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Blocks that are short of copies, with none being made: {{ $value }}"
          description: Repair needs a live node that has a free slot and no copy of the block.

      - alert: YamafsNoStandby
        expr: yamafs_daemons{role="standby"} == 0 and ignoring (role) yamafs_uses_etcd == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: No standby is ready to take over from the active daemon
          description: Start another daemon. `yamafs status` lists those that there are.

      - alert: YamafsNodeDown
        expr: yamafs_node_state{state="down"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} is down"
          description: Start it again, or forget it with `yamafs node remove {{ $labels.node }}`.

      - alert: YamafsNodeWaiting
        expr: yamafs_node_state{state=~"waiting|joining"} == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} is connected, but still {{ $labels.state }}"
          description: "`yamafs nodes` says why."

      - alert: YamafsChecksumFailures
        expr: increase(yamafs_node_checksum_failures_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} has found damaged blocks"
          description: They are rebuilt unasked. Check its disk, memory and network.

      - alert: YamafsSpaceLow
        expr: (yamafs_free_bytes + yamafs_trash_bytes) / yamafs_capacity_bytes < 0.15
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Only {{ $value | humanizePercentage }} of the slots are free or in the trash
          description: Add a node or remove files. Repair needs room too.

      - alert: YamafsSpaceExhausted
        expr: (yamafs_free_bytes + yamafs_trash_bytes) / yamafs_capacity_bytes < 0.03
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Only {{ $value | humanizePercentage }} of the slots are free or in the trash
          description: Writes are about to fail. Add a node or remove files.

      - alert: YamafsNodeDiskLow
        expr: yamafs_node_disk_free_bytes < 2^30 and yamafs_node_disk_free_bytes < yamafs_node_free_bytes
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The disk under {{ $labels.node }} has {{ $value | humanize1024 }}B left
          description: It will fill up before the node's slots do, and the node will take no more writes.

      - alert: YamafsScrubOverdue
        # Twice the default SCRUB_DAYS.
        expr: time() - (yamafs_node_scrubbed_timestamp_seconds > 0) > 28 * 86400 and yamafs_node_scrubbing == 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} has not verified its copies for {{ $value | humanizeDuration }}"
          description: Run `yamafs scrub {{ $labels.node }}`, and check its SCRUB_DAYS.

      - alert: YamafsRequestsFailing
        expr: sum without (operation, outcome) (rate(yamafs_daemon_requests_total{outcome="failed"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The daemon keeps failing requests
          description: The usual causes are too few nodes and no space. Its audit log has each failure.

      - alert: YamafsCommitsSlow
        expr: histogram_quantile(0.99, rate(yamafs_daemon_request_duration_seconds_bucket{operation="Commit"}[5m])) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: One commit in a hundred takes over {{ $value | humanizeDuration }}
          description: Each waits for a sync of the metadata, so look at the store under the daemon.

      - alert: YamafsNeedsAttention
        expr: yamafs_warnings > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The daemon has warnings, such as a full disk or damaged metadata
          description: "`yamafs status` shows them."
