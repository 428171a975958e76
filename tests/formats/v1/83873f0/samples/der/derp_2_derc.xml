<?xml version='1.0' encoding='utf-8'?>
<DERControlList xmlns="urn:ieee:std:2030.5:ns" href="/derp/2/derc" all="1" results="1">
  <DERControl href="/derp/2/derc/1">
    <mRID>92228132D7D57953055CC07200000000</mRID>
    <description>Storage.cell</description>
    <creationTime>1798163726</creationTime>
    <EventStatus>
      <currentStatus>0</currentStatus>
      <dateTime>1798163726</dateTime>
      <potentiallySuperseded>false</potentiallySuperseded>
    </EventStatus>
    <interval>
      <duration>900</duration>
      <start>1801353600</start>
    </interval>
    <DERControlBase>
      <opModVoltVar href="/derp/2/dc/1" />
    </DERControlBase>
  </DERControl>
</DERControlList>
