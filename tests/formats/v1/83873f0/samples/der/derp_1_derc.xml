<?xml version='1.0' encoding='utf-8'?>
<DERControlList xmlns="urn:ieee:std:2030.5:ns" href="/derp/1/derc" all="1" results="1">
  <DERControl href="/derp/1/derc/1">
    <mRID>FF497F937022FC1248EDCB1C00000000</mRID>
    <description>PVSystem.roof</description>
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
      <opModVoltVar href="/derp/1/dc/1" />
    </DERControlBase>
  </DERControl>
</DERControlList>
