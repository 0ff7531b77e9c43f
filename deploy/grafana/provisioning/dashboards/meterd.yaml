apiVersion: 1

providers:
  - name: meterd
    folder: meterd
    type: file
    options:
      path: /usr/share/meterd/grafana/dashboards
