# Run with: promtool test rules deploy/prometheus/tagwire.rules.test.yml

rule_files:
  - tagwire.rules.yml

tests:
  - interval: 1m
    input_series:
      - { series: 'tagwire_alarm_active{gateway="a",device="pump",tag="trip"}', values: _ _ 1 1 }
    alert_rule_test:
      - { alertname: TagwireAlarmActive, eval_time: 1m, exp_alerts: [] }
      - alertname: TagwireAlarmActive
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, gateway: a, device: pump, tag: trip }
            exp_annotations:
              summary: Alarm trip on a/pump
              description: GET /api/v1/alarms names its cause.

  - interval: 1m
    input_series:
      - { series: 'tagwire_device_up{gateway="a",device="pump"}', values: 0x5 }
      - { series: 'tagwire_device_up{gateway="a",device="oven"}', values: 0x5 }
      - { series: 'tagwire_device_info{gateway="a",device="pump",bus="line1"}', values: 1x5 }
      - { series: 'tagwire_device_info{gateway="a",device="oven",bus="line2"}', values: 1x5 }
      - { series: 'tagwire_bus_up{gateway="a",bus="line1"}', values: 1x5 }
      - { series: 'tagwire_bus_up{gateway="a",bus="line2"}', values: 0x5 }
      - { series: 'tagwire_bus_up{gateway="b",bus="line1"}', values: 0x5 }
    alert_rule_test:
      - { alertname: TagwireDeviceOffline, eval_time: 1m, exp_alerts: [] }
      - alertname: TagwireDeviceOffline
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: warning, gateway: a, device: pump }
            exp_annotations:
              summary: a/pump does not answer
              description: Check its power, wiring and address.

  - interval: 1m
    input_series:
      - { series: 'tagwire_tag_fault{gateway="a",device="oven",tag="pv",quality="sensor_open"}', values: 1x9 }
      - { series: 'tagwire_tag_fault{gateway="a",device="oven",tag="output",quality="refused"}', values: 1x9 }
    alert_rule_test:
      - { alertname: TagwireSensorFault, eval_time: 4m, exp_alerts: [] }
      - alertname: TagwireSensorFault
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, gateway: a, device: oven, tag: pv, quality: sensor_open }
            exp_annotations:
              summary: pv on a/oven is sensor_open
              description: Check the sensor and its wiring.

  - interval: 1m
    input_series:
      - { series: 'tagwire_writes_total{gateway="a",state="failed"}', values: 0 0 0 1 1 }
      - { series: 'tagwire_writes_total{gateway="a",state="confirmed"}', values: 0+1x4 }
    alert_rule_test:
      - { alertname: TagwireWritesFailing, eval_time: 2m, exp_alerts: [] }
      - alertname: TagwireWritesFailing
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: warning, gateway: a }
            exp_annotations:
              summary: A write through a was not confirmed
              description: GET /api/v1/writes says which, and why.

  - interval: 1m
    input_series:
      - { series: 'up{job="tagwire",instance="pc1:8470"}', values: 1 0 0 0 }
      - { series: 'up{job="node",instance="pc1:9100"}', values: 0x3 }
    alert_rule_test:
      - { alertname: TagwireDown, eval_time: 1m, exp_alerts: [] }
      - alertname: TagwireDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical, job: tagwire, instance: "pc1:8470" }
            exp_annotations:
              summary: The gateway at pc1:8470 cannot be scraped
              description: Check the service, the network and the token.

  - interval: 1m
    input_series:
      - { series: 'tagwire_bus_up{gateway="a",bus="line1"}', values: 1 0 0 0 }
    alert_rule_test:
      - { alertname: TagwireBusDown, eval_time: 1m, exp_alerts: [] }
      - alertname: TagwireBusDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical, gateway: a, bus: line1 }
            exp_annotations:
              summary: Bus line1 of a cannot be opened
              description: Check the adapter or the network.

  - interval: 1m
    input_series:
      - { series: 'tagwire_bus_requests_total{gateway="a",bus="line1"}', values: 0+100x20 }
      - { series: 'tagwire_bus_faults_total{gateway="a",bus="line1",kind="corrupt"}', values: 0+5x20 }
      - { series: 'tagwire_bus_requests_total{gateway="a",bus="line2"}', values: 0+100x20 }
      - { series: 'tagwire_bus_faults_total{gateway="a",bus="line2",kind="corrupt"}', values: 0+1x20 }
      - { series: 'tagwire_bus_faults_total{gateway="a",bus="line2",kind="timeout"}', values: 0+50x20 }
    alert_rule_test:
      - { alertname: TagwireBusNoisy, eval_time: 9m, exp_alerts: [] }
      - alertname: TagwireBusNoisy
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, gateway: a, bus: line1 }
            exp_annotations:
              summary: Over 2% of the replies on bus line1 of a are damaged
              description: Check its termination, bias and shield, and that it has one master.

  - interval: 1m
    input_series:
      - { series: 'tagwire_bus_overloaded{gateway="a",bus="line1"}', values: 1x20 }
    alert_rule_test:
      - { alertname: TagwireBusOverloaded, eval_time: 14m, exp_alerts: [] }
      - alertname: TagwireBusOverloaded
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: warning, gateway: a, bus: line1 }
            exp_annotations:
              summary: Bus line1 of a cannot keep up
              description: Lengthen intervals or exclude tags; tagwire check shows the load.

  - interval: 1m
    input_series:
      - { series: 'tagwire_storage_up{gateway="a"}', values: 1 0 0 0 }
    alert_rule_test:
      - { alertname: TagwireStorageDown, eval_time: 1m, exp_alerts: [] }
      - alertname: TagwireStorageDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical, gateway: a }
            exp_annotations:
              summary: a cannot store data, and rejects writes
              description: GET /readyz says why.

  - interval: 1m
    input_series:
      - { series: 'tagwire_history_dropped_samples_total{gateway="a"}', values: 7 7 7 9 9 }
    alert_rule_test:
      - { alertname: TagwireHistoryLost, eval_time: 2m, exp_alerts: [] }
      - alertname: TagwireHistoryLost
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: warning, gateway: a }
            exp_annotations:
              summary: a has lost history
              description: Its disk is full, failing or too slow.

  - interval: 1m
    input_series:
      - { series: 'tagwire_mqtt_up{gateway="a"}', values: 0x9 }
    alert_rule_test:
      - { alertname: TagwireBrokerDown, eval_time: 4m, exp_alerts: [] }
      - alertname: TagwireBrokerDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, gateway: a }
            exp_annotations:
              summary: a has no connection to its broker
              description: The gateway's log says why.

  - interval: 1m
    input_series:
      - { series: 'tagwire_info{gateway="a",instance="pc1:8470"}', values: 1x15 }
      - { series: 'tagwire_info{gateway="a",instance="pc2:8470"}', values: 1x15 }
      - { series: 'tagwire_info{gateway="b",instance="pc3:8470"}', values: 1x15 }
    alert_rule_test:
      - { alertname: TagwireIdShared, eval_time: 9m, exp_alerts: [] }
      - alertname: TagwireIdShared
        eval_time: 11m
        exp_alerts:
          - exp_labels: { severity: warning, gateway: a }
            exp_annotations:
              summary: Two gateways are called a
              description: Give each an id of its own under [gateway].
