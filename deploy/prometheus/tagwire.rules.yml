groups:
  - name: tagwire-plant
    rules:
      - alert: TagwireAlarmActive
        expr: tagwire_alarm_active == 1
        labels: { severity: critical }
        annotations:
          summary: "Alarm {{ $labels.tag }} on {{ $labels.gateway }}/{{ $labels.device }}"
          description: GET /api/v1/alarms names its cause.

      # A bus that is down raises one alert, not one for each of its devices.
      - alert: TagwireDeviceOffline
        expr: |
          tagwire_device_up == 0
          unless on (gateway, device) (tagwire_device_info and on (gateway, bus) tagwire_bus_up == 0)
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.gateway }}/{{ $labels.device }} does not answer"
          description: Check its power, wiring and address.

      - alert: TagwireSensorFault
        expr: tagwire_tag_fault{quality=~"sensor_.+"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.tag }} on {{ $labels.gateway }}/{{ $labels.device }} is {{ $labels.quality }}"
          description: Check the sensor and its wiring.

      - alert: TagwireWritesFailing
        expr: sum by (gateway) (increase(tagwire_writes_total{state=~"failed|expired|unknown"}[10m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "A write through {{ $labels.gateway }} was not confirmed"
          description: GET /api/v1/writes says which, and why.

  - name: tagwire-gateway
    rules:
      - alert: TagwireDown
        expr: up{job="tagwire"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The gateway at {{ $labels.instance }} cannot be scraped"
          description: Check the service, the network and the token.

      - alert: TagwireBusDown
        expr: tagwire_bus_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Bus {{ $labels.bus }} of {{ $labels.gateway }} cannot be opened"
          description: Check the adapter or the network.

      - alert: TagwireBusNoisy
        expr: |
          sum by (gateway, bus) (rate(tagwire_bus_faults_total{kind=~"corrupt|truncated|foreign"}[10m]))
          / sum by (gateway, bus) (rate(tagwire_bus_requests_total[10m])) > 0.02
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Over 2% of the replies on bus {{ $labels.bus }} of {{ $labels.gateway }} are damaged"
          description: Check its termination, bias and shield, and that it has one master.

      - alert: TagwireBusOverloaded
        expr: tagwire_bus_overloaded == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Bus {{ $labels.bus }} of {{ $labels.gateway }} cannot keep up"
          description: Lengthen intervals or exclude tags; tagwire check shows the load.

      - alert: TagwireStorageDown
        expr: tagwire_storage_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.gateway }} cannot store data, and rejects writes"
          description: GET /readyz says why.

      - alert: TagwireHistoryLost
        expr: increase(tagwire_history_dropped_samples_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.gateway }} has lost history"
          description: Its disk is full, failing or too slow.

      - alert: TagwireBrokerDown
        expr: tagwire_mqtt_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.gateway }} has no connection to its broker"
          description: The gateway's log says why.

      - alert: TagwireIdShared
        expr: count by (gateway) (tagwire_info) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Two gateways are called {{ $labels.gateway }}"
          description: Give each an id of its own under [gateway].
