"""Scripts that are small enough to work out by hand or by brute force."""


def two_bus(x_ohm=0.0, kva=1000, source_pu=1.0):
    """10 kV behind 10 ohm. 500 kW of PV, out of 1000 kW, meets 500 kW of load: nothing flows."""
    return f"""
        New Circuit.two_bus basekV=10 pu={source_pu} bus1=source R1=0 X1=1e-6 R0=0 X0=1e-6
        New Line.line bus1=source bus2=end R1=10 R0=10 X1={x_ohm} X0={x_ohm} C1=0 C0=0 length=1
        New Load.house bus1=end kV=10 kW=500 kvar=0 Vminpu=0.5 Vmaxpu=1.5
        New PVSystem.roof bus1=end kV=10 Pmpp=1000 %Pmpp=50 kVA={kva} %CutIn=0 %CutOut=0
        ~ Vminpu=0.5 Vmaxpu=1.5
        Set VoltageBases=[10]
        CalcVoltageBases
        Solve
    """


# One, two and three phases, wye and delta, and three load models, on a weak, coupled line.
MIXED = """
    New Circuit.mixed basekV=4.16 pu=1.01 bus1=source MVAsc3=500 MVAsc1=500
    New LineCode.overhead nphases=3 units=km Cmatrix=[0 | 0 0 | 0 0 0]
    ~ Rmatrix=[0.60 | 0.10 0.62 | 0.11 0.10 0.61] Xmatrix=[0.70 | 0.30 0.72 | 0.26 0.24 0.71]
    New Line.first  bus1=source bus2=near linecode=overhead length=1.2 units=km
    New Line.second bus1=near   bus2=far  linecode=overhead length=1.8 units=km
    New Load.mill  phases=3 bus1=near    conn=delta kV=4.16 kW=600 kvar=150
    New Load.farm  phases=1 bus1=far.3   conn=wye   kV=2.4  kW=120 kvar=40 model=2
    New Load.pump  phases=1 bus1=far.1.2 conn=delta kV=4.16 kW=200 kvar=60 model=5
    New PVSystem.field phases=3 bus1=far     conn=wye   kV=4.16 Pmpp=600 kVA=630 %Pmpp=40
    New PVSystem.barn  phases=2 bus1=far.1.2 conn=wye   kV=4.16 Pmpp=400 kVA=420 %Pmpp=30
    New PVSystem.shed  phases=1 bus1=far.2.3 conn=delta kV=4.16 Pmpp=300 kVA=330 %Pmpp=50
    New PVSystem.hall  phases=3 bus1=near    conn=delta kV=4.16 Pmpp=300 kVA=303 %Pmpp=50
    BatchEdit PVSystem..* %CutIn=0 %CutOut=0
    Set VoltageBases=[4.16]
    CalcVoltageBases
    Solve
"""
