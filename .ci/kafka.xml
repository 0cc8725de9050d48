<!-- Apache Kafka, for the tests that need a real broker. `make kafka` fetches it. -->
<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>schatten</groupId>
  <artifactId>broker</artifactId>
  <version>1</version>
  <dependencies>
    <dependency>
      <groupId>org.apache.kafka</groupId>
      <artifactId>kafka_2.13</artifactId>
      <version>4.1.1</version>
    </dependency>
  </dependencies>
</project>
