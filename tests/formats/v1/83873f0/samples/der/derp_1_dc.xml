<?xml version='1.0' encoding='utf-8'?>
<DERCurveList xmlns="urn:ieee:std:2030.5:ns" href="/derp/1/dc" all="1" results="1">
  <DERCurve href="/derp/1/dc/1">
    <mRID>2A494F5832436C7849CC25FE00000000</mRID>
    <description>PVSystem.roof</description>
    <creationTime>1798163726</creationTime>
    <CurveData>
      <xvalue>9500</xvalue>
      <yvalue>435889894</yvalue>
    </CurveData>
    <CurveData>
      <xvalue>10500</xvalue>
      <yvalue>-435889894</yvalue>
    </CurveData>
    <curveType>11</curveType>
    <xMultiplier>-2</xMultiplier>
    <yMultiplier>-7</yMultiplier>
    <yRefType>2</yRefType>
  </DERCurve>
</DERCurveList>
