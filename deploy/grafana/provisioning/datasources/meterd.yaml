# Grafana fills in the variables from its own environment.
apiVersion: 1

datasources:
  - name: meterd
    uid: meterd
    type: influxdb
    access: proxy
    url: $INFLUXDB_URL
    isDefault: true
    jsonData:
      version: InfluxQL
      dbName: $INFLUXDB_DATABASE
      httpMode: POST
      httpHeaderName1: Authorization
    secureJsonData:
      # InfluxDB 2 and 3: a token that may read. InfluxDB 1.8: USER:PASSWORD, or empty.
      httpHeaderValue1: Token $INFLUXDB_TOKEN
