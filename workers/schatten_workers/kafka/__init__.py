"""Reading Kafka, on a worker. Only `clients` and what imports it need confluent-kafka, which is an extra."""
