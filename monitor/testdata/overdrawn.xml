<?xml version="1.0" encoding="UTF-8"?>
<predicate>
  <name>overdrawn</name>
  <type>linear</type>
  <conjClause>
    <var><name>account/{id}/balance</name><op>lt</op><value>0</value></var>
    <var><name>account/{id}/state</name><value>gelé</value></var>
  </conjClause>
</predicate>
