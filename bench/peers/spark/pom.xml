<?xml version="1.0" encoding="UTF-8"?>
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <parent>
    <groupId>shuffled</groupId>
    <artifactId>bench-peers</artifactId>
    <version>0</version>
  </parent>
  <artifactId>bench-spark</artifactId>

  <dependencies>
    <dependency>
      <groupId>org.apache.spark</groupId>
      <artifactId>spark-network-shuffle_2.13</artifactId>
      <version>${spark.version}</version>
    </dependency>
  </dependencies>
</project>
