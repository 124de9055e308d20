"""Running OpenFAST's TurbSim and InflowWind driver. Their input files are read line by line."""

import subprocess

import numpy as np

_TURBSIM = """
- - - Echo=False RandSeed1=1 RandSeed2=RanLux WrBHHTP=False WrFHHTP=False WrADHH=False WrADFF=True
WrBLFF=False WrADTWR=False WrHAWCFF=False WrFMTFF=False WrACT=False ScaleIEC=0
- - NumGrid_Z NumGrid_Y TimeStep AnalysisTime UsableTime=ALL HubHt=90 GridHeight GridWidth
VFlowAng=0 HFlowAng=0
- - TurbModel=IECKAI UserFile=unused IECstandard=1-ED3 IECturbc=B IEC_WindType=NTM ETMc
WindProfileType=PL ProfileFile=unused RefHt=90 URef=12 ZJetMax PLExp=0.2 Z0
- - Latitude RICH_NO=0.05 UStar ZI PC_UW PC_UV PC_VW
- - SCMod1 SCMod2 SCMod3 InCDec1 InCDec2 InCDec3 CohExp
- - CTEventPath=unused CTEventFile=les Randomize=True DistScl=1 CTLy=0.5 CTLz=0.5 CTStartTime=10
"""
_INFLOW = """
- - - Echo=False WindType PropagationDir=0 VFlowAng=0 VelInterpCubic=False
NWindVel=1 WindVxiList=0 WindVyiList=0 WindVziList=90
- HWindSpeed=0 RefHt=90 PLexp=0
- FileName_Uni="unused" RefHt_Uni=90 RefLength=1
- FileName_BTS="wind.bts"
- FileNameRoot="unused" TowerFile=False
- FileName_u="u.bin" FileName_v="v.bin" FileName_w="w.bin" nx=2 ny=2 nz=2 dx=1 dy=1 dz=1
RefHt_Hawc=90
- ScaleMethod=0 SFx=1 SFy=1 SFz=1 SigmaFx=1 SigmaFy=1 SigmaFz=1
- URef=12 WindProfile=0 PLExp_Hawc=0 Z0=0.03 XOffset=0
- SensorType=0 NumPulseGate=0 PulseSpacing=0 NumBeam=1 FocalDistanceX=0 FocalDistanceY=0
FocalDistanceZ=0 RotorApexOffsetPos=0,0,0 URefLid=0 MeasurementInterval=1 LidRadialVel=False
ConsiderHubMotion=0
- SumPrint=False OutList= =END
"""
_DRIVER = """
- - Echo=False - IfWFileName="inflow.dat"
- WrHAWC=False WrBladed=False WrVTK=False WrUniform=False
- NumTSteps TStart=0 DT Summary=False SummaryFile=False BoxExceedAllow=False
- PointsFile=True PointsFileName="points.txt" CalcAccel=False
- WindGrid=False GridCtrCoord=0,0,90 GridDx=1,1,1 GridNx=1,1,1
- NOutWindXY=0 OutWindZ=90 NOutWindXZ=0 OutWindY=0 NOutWindYZ=0 OutWindX=0 =END
"""


def _write(path, layout, **given):
    """Each word of a layout is a line: a dash for a heading, or a key with its usual value."""
    lines = []
    for word in layout.split():
        key, has_value, value = word.partition("=")
        value = given.pop(key, value if has_value else "default")
        lines.append("-" * 20 if word == "-" else f"{value} {key}")
    assert not given, f"unknown keys: {given}"
    path.write_text("\n".join(lines) + "\n")


def _run(folder, *command):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr


def turbsim_input(folder, shape, step, dt, **keys):
    """The command that writes `folder`/turbsim.bts, on (time, z, y)."""
    nt, nz, ny = shape
    sizes = {"NumGrid_Z": nz, "NumGrid_Y": ny, "TimeStep": dt, "AnalysisTime": nt * dt}
    sizes |= {"GridHeight": step * (nz - 1), "GridWidth": step * (ny - 1)}
    _write(folder / "turbsim.inp", _TURBSIM, **sizes, **keys)
    return ["turbsim", "turbsim.inp"]


def turbsim(folder, shape, step, dt, **keys):
    _run(folder, *turbsim_input(folder, shape, step, dt, **keys))
    return folder / "turbsim.bts"


def inflow(folder, points, steps, dt, **keys):
    """The velocity on (time, point, component), at points (x, y, z) and from time 0."""
    _write(folder / "inflow.dat", _INFLOW, **keys)
    _write(folder / "driver.inp", _DRIVER, NumTSteps=steps, DT=dt)
    np.savetxt(folder / "points.txt", points, "%.6f")
    _run(folder, "inflowwind_driver", "driver.inp")
    lines = (folder / "points.Velocity.dat").read_text().splitlines()
    rows = np.loadtxt([line for line in lines if line.strip()[:1].isdigit()])
    table = rows.reshape(-1, len(points), 7)[:steps]
    np.testing.assert_allclose(table[:, 0, 0], dt * np.arange(steps), atol=1e-6)
    np.testing.assert_allclose(table[0, :, 1:4], points, atol=1e-6)
    return table[..., 4:]


def read(path):
    """A .bts as weio reads it, on (component, time, z, y)."""
    from weio.turbsim_file import TurbSimFile

    return TurbSimFile(str(path))["u"].swapaxes(2, 3)
