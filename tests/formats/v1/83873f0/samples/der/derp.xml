<?xml version='1.0' encoding='utf-8'?>
<DERProgramList xmlns="urn:ieee:std:2030.5:ns" href="/derp" all="2" results="2">
  <DERProgram href="/derp/1">
    <mRID>F4B9C4DD8073A9D7192E103B00000000</mRID>
    <description>PVSystem.roof</description>
    <DERControlListLink href="/derp/1/derc" all="1" />
    <DERCurveListLink href="/derp/1/dc" all="1" />
    <primacy>1</primacy>
  </DERProgram>
  <DERProgram href="/derp/2">
    <mRID>73DDC0F3EF1BEEC12F0A1AFD00000000</mRID>
    <description>Storage.cell</description>
    <DERControlListLink href="/derp/2/derc" all="1" />
    <DERCurveListLink href="/derp/2/dc" all="1" />
    <primacy>1</primacy>
  </DERProgram>
</DERProgramList>
