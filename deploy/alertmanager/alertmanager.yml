# Put your own receivers here: a webhook, Slack, e-mail or a pager.
route:
  receiver: operators
  group_by: [alertname, experiment]
  group_wait: 10s
  repeat_interval: 4h  # longer than a stop's alert lasts, so that it is sent once
  routes:
    - matchers: ['experiment!=""']
      receiver: owners

receivers:
  - name: operators
    webhook_configs:
      - url: http://host.docker.internal:5001/operators
  - name: owners
    webhook_configs:
      - url: http://host.docker.internal:5001/owners
        send_resolved: false
